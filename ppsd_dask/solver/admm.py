"""The Plug-and-Play ADMM loop that every method runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..denoisers import Denoiser


@dataclass(frozen=True)
class Stage:
    """The settings of one iteration. The defaults are plain scaled ADMM, as in the paper."""

    sigma: float
    dual_decay: float = 1.0
    dual_before: float = 0.0
    dual_after: float = 1.0


@dataclass(frozen=True)
class Iteration:
    """One line of a history. `residual` is mean |x - v|, which the paper calls delta u."""

    number: int
    sigma: float
    residual: float


@dataclass(frozen=True)
class State:
    x: np.ndarray  # agrees with the compressed image
    v: np.ndarray  # agrees with the denoiser
    u: np.ndarray  # the scaled dual variable
    history: tuple[Iteration, ...] = ()

    @classmethod
    def start(cls, decoded: np.ndarray) -> "State":
        return cls(decoded, decoded, np.zeros_like(decoded))

    @property
    def done(self) -> int:
        return len(self.history)


ForwardStep = Callable[[np.ndarray, State], np.ndarray]
Prior = Callable[[np.ndarray, float, State], np.ndarray]
Callback = Callable[[State], None]


def as_prior(denoiser: Denoiser) -> Prior:
    """Wrap a denoiser as a prior, which is also given the loop's state."""
    return lambda noisy, sigma, _state: denoiser(noisy, sigma) if sigma > 0 else noisy.copy()


def step(state: State, stage: Stage, forward: ForwardStep, prior: Prior) -> State:
    """Run one iteration::

    x = forward(v - u)
    u = dual_decay u + dual_before (x - v)
    v = denoise(x + u, sigma)
    u = u + dual_after (x - v)
    """
    x = forward(state.v - state.u, state)
    u = state.u if stage.dual_decay == 1 else stage.dual_decay * state.u
    if stage.dual_before:
        u = u + stage.dual_before * (x - state.v)
    v = prior(x + u, stage.sigma, State(x, state.v, u, state.history))
    gap = x - v
    if stage.dual_after:
        u = u + stage.dual_after * gap
    line = Iteration(state.done + 1, stage.sigma, float(np.abs(gap, out=gap).mean()))
    return State(x, v, u, (*state.history, line))


def solve(
    state: State,
    stages: Sequence[Stage],
    forward: ForwardStep,
    prior: Prior,
    *,
    stop: Callable[[State], bool] | None = None,
    callback: Callback | None = None,
) -> State:
    """Run the stages that `state` has not been through yet, or until `stop` says so."""
    for stage in stages[state.done :]:
        if stop and stop(state):
            break
        state = step(state, stage, forward, prior)
        if callback:
            callback(state)
    return state
