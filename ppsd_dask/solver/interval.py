"""Restoration with an interval step: each true coefficient lies in a cell around the stored one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..denoisers import resolve
from ..denoisers.collaborative import filter_groups
from ..denoisers.matching import Matches, Search, Work, find_matches
from ..kernels.filters import gaussian
from .admm import Iteration, Prior, Stage, State, as_prior, solve
from .detail import denoiser_work
from .guidance import LinearGuide
from .options import SolverOptions
from .tuning import Constants

# One entry per iteration: where to match blocks, or None to keep the previous matches.
Plan = Sequence[Search | None]

EVEN, ODD = ((0, 0), (2, 2)), ((1, 3), (3, 1))
_FREQUENCY = np.log1p(np.add.outer(np.arange(8), np.arange(8))) - 1.5


class IntervalStep(ABC):
    """The forward step, and what the file tells about the error of each 8x8 block and frequency."""

    def __init__(self, decoded: np.ndarray, coded: np.ndarray, coarseness: float, constants: Constants) -> None:
        self.decoded, self.coarseness, self.constants = decoded, coarseness, constants
        # Blocks with many coded coefficients, and their neighbours, have lost more than flat ones.
        self.activity = np.log1p(coded, dtype=np.float32) - 1.5
        self.surroundings = gaussian(self.activity, 0.8) - self.activity

    def by_frequency(self, name: str) -> np.ndarray:
        scale = np.exp(self.constants[f"{name}_by_frequency"] * _FREQUENCY)
        scale[0, 0] *= self.constants[f"{name}_dc"]
        return scale

    def by_block(self, name: str) -> np.ndarray:
        own, around = self.constants[f"{name}_by_activity"], self.constants[f"{name}_by_surroundings"]
        return np.exp(own * self.activity + around * self.surroundings)

    @abstractmethod
    def project(self, estimate: np.ndarray, name: str, width: float) -> np.ndarray:
        """Return the posterior mean, given a Gaussian around `estimate` that is `width` steps wide."""

    def __call__(self, target: np.ndarray, state: State) -> np.ndarray:
        return self.project(target, "cell", self.constants[f"width_{state.done}"]) if state.done else self.decoded


class SingleStagePrior:
    """One BM3D stage per iteration: a hard threshold first, then Wiener filters piloted by the last result.

    Blocks are matched in `guide`, if there is one, and else in the best estimate so far.
    """

    def __init__(self, plan: Plan, cells: IntervalStep, work: Work | None, guide: np.ndarray | None) -> None:
        self.plan, self.cells, self.work, self.guide = plan, cells, work, guide
        self.matches: Matches

    def __call__(self, noisy: np.ndarray, sigma: float, state: State) -> np.ndarray:
        constants, number = self.cells.constants, state.done
        name = "wiener" if number else "hard"
        pilot = state.v + constants[f"pilot_{number}"] * (state.x - state.v) if number else None
        if search := self.plan[number]:
            best = next(each for each in (self.guide, pilot, noisy) if each is not None)
            self.matches = find_matches(best, search, self.work)
        return filter_groups(
            noisy,
            self.matches,
            sigma * self.cells.by_frequency(name),
            pilot=pilot,
            shared=constants[f"shared_{number}"],
            levels=self.cells.by_block(name),
        )


def _clipped(prior: Prior) -> Prior:
    def clip(noisy: np.ndarray, sigma: float, state: State) -> np.ndarray:
        result = prior(noisy, sigma, state)
        return np.clip(result, 0, 255, out=result)

    return clip


def _guided(prior: Prior, luma: np.ndarray, constants: Constants) -> Prior:
    guide = LinearGuide(luma, constants["guide_window"], constants["guide_noise"])

    def follow_luma(noisy: np.ndarray, sigma: float, state: State) -> np.ndarray:
        pull = guide.filter(noisy - 128, constants["guide_gain"]) + 128 - noisy
        return prior(noisy + constants[f"guide_{state.done}"] * pull, sigma, state)

    return follow_luma


def restore_in_cells(
    cells: IntervalStep, plan: Plan, options: SolverOptions, luma: np.ndarray | None
) -> tuple[np.ndarray, tuple[Iteration, ...]]:
    """Restore one plane; as chroma if the restored `luma` is given, on the plane's grid."""
    constants = cells.constants
    is_native = options.denoiser == "native"
    work = denoiser_work(cells.decoded, options, is_chroma=luma is not None)
    # Luma shows the edges that chroma has lost, and chroma keeps apart the colours that luma cannot.
    guide = (luma + cells.decoded) / 2 if options.matches_in_luma and luma is not None else None
    prior = SingleStagePrior(plan, cells, work, guide) if is_native else as_prior(resolve(options.denoiser))
    if luma is not None:
        prior = _guided(prior, luma, constants)
    sigmas = [max(options.strength, 1) * cells.coarseness * constants[f"sigma_{i}"] for i in range(len(plan))]
    stages = [Stage(sigmas[0], dual_after=0)] + [
        Stage(sigmas[i], constants[f"decay_{i}"] if i > 1 else 1, constants[f"dual_{i}"], dual_after=0)
        for i in range(1, len(plan))
    ]
    state = solve(State.start(cells.decoded), stages, cells, _clipped(prior), callback=options.callback)
    target = state.v + constants["last_dual"] * state.u if len(plan) > 1 else state.v
    return cells.project(target, "last", constants["last_width"]), state.history
