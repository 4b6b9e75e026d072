"""Restoration with an interval step: each true coefficient lies in a cell around the stored one.

The step moves every coefficient to its posterior mean inside that cell.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..denoisers import resolve
from ..denoisers.native import Matches, Search, Work, filter_groups, find_matches
from ..kernels.filters import gaussian
from ..kernels.jit import inlined, kernel
from ..kernels.simd import (
    LANES,
    Vector,
    absolute,
    floor,
    load,
    power_of_two,
    splat,
    square_root,
    store,
    total,
    where_less,
)
from .admm import Iteration, Prior, Stage, State, as_prior, solve
from .detail import denoiser_work
from .guidance import LinearGuide
from .options import SolverOptions
from .tuning import Constants

_LOG2_E = 1 / math.log(2)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _fit_mills_ratio() -> tuple[float, ...]:
    """Fit P(Z > z) / pdf(z) as t times a polynomial in t = 1 / (1 + z / 4), highest power first."""
    z = np.linspace(0, 5, 200) ** 2
    ratio = np.array([math.erfc(each / math.sqrt(2)) / 2 * _ROOT_TWO_PI * math.exp(each**2 / 2) for each in z])
    t = 1 / (1 + z / 4)
    return tuple(np.polyfit(t, ratio / t, 8).tolist())


_MILLS = _fit_mills_ratio()


@dataclass(frozen=True)
class Spread:
    """How far a true coefficient is thought to lie from its estimate m, as a variance::

    (by_frequency * by_block * (coded if the file's value is not 0))^2 + (magnitude m)^2 + misfit^2 e

    where e is the block's mean squared distance from its cells. AC estimates are first scaled by `keep_coded`
    or `keep_zeroed`.
    """

    by_frequency: np.ndarray
    by_block: np.ndarray
    coded: float = 1.0
    magnitude: float = 0.0
    misfit: float = 0.0
    keep_zeroed: float = 1.0
    keep_coded: float = 1.0


@inlined
def _exp(x: Vector) -> Vector:
    y = where_less(x, -40.0, -40.0, x) * _LOG2_E
    whole = floor(y + 0.5)
    r = (y - whole) * (1 / _LOG2_E)
    return power_of_two(whole) * (
        1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    )


@inlined
def _mills(z: Vector) -> Vector:
    t = 1 / (1 + z * 0.25)
    value = splat(0.0)
    for coefficient in _MILLS:
        value = value * t + coefficient
    return value * t


@inlined
def _truncated_mean(offset: Vector, half: Vector, width: Vector) -> Vector:
    """The mean of N(offset, width^2) cut to [-half, half], by Mills ratios, which hold in the far tails."""
    width = where_less(width, 8 * half, width, 8 * half)  # wider than this is flat, and would cancel
    distance, scale = absolute(offset), 1 / width
    near, far = (distance - half) * scale, (distance + half) * scale
    tail = _mills(absolute(near))
    body = _ROOT_TWO_PI / _exp(near * near * -0.5) - tail
    fade = _exp((near * near - far * far) * 0.5)
    mean = distance - width * (1 - fade) / (where_less(near, 0.0, body, tail) - fade * _mills(far))
    mean = where_less(mean, 0.0, 0.0, where_less(mean, half, mean, half))
    return where_less(offset, 0.0, 0 - mean, mean)


@kernel
def _cell_means(
    spectrum: np.ndarray, centres: np.ndarray, tables: np.ndarray, by_block: np.ndarray, factors: np.ndarray
) -> None:
    coded, magnitude, misfit = factors[0], factors[1], factors[2]
    for block in range(len(by_block)):
        outside = splat(0.0)
        for k in range(0, 64, LANES):
            excess = absolute(load(spectrum, 64 * block + k) - load(centres, 64 * block + k)) - load(tables, k)
            outside = outside + where_less(excess, 0.0, 0.0, excess * excess)
        floor_variance = total(outside) / 64 * misfit * misfit + 1e-6
        for k in range(0, 64, LANES):
            at = 64 * block + k
            centre, half = load(centres, at), load(tables, k)
            size = absolute(centre)
            estimate = load(spectrum, at) * where_less(size, half, load(tables, 128 + k), load(tables, 192 + k))
            base = load(tables, 64 + k) * by_block[block] * where_less(size, half, 1.0, coded)
            own = estimate * load(tables, 256 + k) * magnitude
            width = square_root(base * base + own * own + floor_variance)
            store(spectrum, at, centre + _truncated_mean(estimate - centre, half, width))


@kernel
def _truncated_means(rows: np.ndarray) -> None:
    count = rows.shape[1]
    for at in range(0, count, LANES):
        store(rows, at, _truncated_mean(load(rows, at), load(rows, count + at), load(rows, 2 * count + at)))


def truncated_means(offsets: np.ndarray, halves: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the mean of each N(offset, width^2) cut to [-half, half]."""
    rows = np.ones((3, offsets.size + -offsets.size % LANES), np.float32)
    rows[0, : offsets.size] = offsets.ravel()
    for row, values in ((1, halves), (2, widths)):
        np.maximum(values.ravel(), 1e-4, out=rows[row, : offsets.size])
    _truncated_means(rows)
    return rows[0, : offsets.size].reshape(offsets.shape)


def move_into_cells(spectrum: np.ndarray, centres: np.ndarray, steps: np.ndarray, spread: Spread) -> None:
    """Replace each estimate in `spectrum` by the mean of a Gaussian around it, cut to its cell."""
    if spectrum.shape != centres.shape or spread.by_block.shape != centres.shape[:2]:
        raise ValueError("the estimate and the cells differ in shape")
    tables = np.empty((5, 8, 8), np.float32)
    tables[0], tables[1] = steps / 2, spread.by_frequency
    tables[2], tables[3], tables[4] = spread.keep_zeroed, spread.keep_coded, 1
    tables[2:, 0, 0] = 1, 1, 0  # brightness has no preferred value
    factors = np.array([spread.coded, spread.magnitude, spread.misfit], np.float32)
    _cell_means(spectrum, centres, tables, spread.by_block.astype(np.float32).ravel(), factors)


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
