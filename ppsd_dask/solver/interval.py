"""JPEG restoration with the interval step: each true DCT coefficient lies within half a step of the stored one."""

from collections.abc import Sequence

import numpy as np

from ..denoisers import resolve
from ..denoisers.collaborative import filter_groups
from ..denoisers.matching import Matches, Search, find_matches
from ..kernels.block_dct import block_dct, inverse_block_dct
from ..kernels.filters import enlarge, fit_to, gaussian, shrink
from .admm import Iteration, Prior, Stage, State, as_prior, solve
from .cells import Spread, move_into_cells
from .guidance import GuidedUpsampler, LinearGuide
from .options import Options
from .quantised import QuantisedPlane
from .tuning import Constants, load_table

_EVEN, _ODD = ((0, 0), (2, 2)), ((1, 3), (3, 1))

# One entry per iteration: where to match blocks, or None to keep the previous matches. A plan named "plain"
# calls a whole denoiser each time.
PLANS: dict[str, tuple[Search | None, ...]] = {
    "luma-low": (Search(4, ((2, 2),)), None),
    "luma-medium": (Search(6, ((2, 2),)), Search(10, ((1, 3),)), Search(10, ((3, 1),)), Search(12, ((2, 2),))),
    "luma-high": (Search(8, _ODD), Search(16, _EVEN), None, Search(20, _ODD), None, Search(20, _EVEN)),
    "luma-plain": (None, None, None),
    "chroma-low": (Search(3, ((2, 2),)),),
    "chroma-medium": (Search(6, ((2, 2),)), Search(6, ((1, 3),)), None),
    "chroma-high": (Search(8, _ODD), Search(10, _EVEN), None, Search(10, _ODD)),
    "chroma-plain": (None, None),
}


def plan_name(role: str, options: Options) -> str:
    return f"{role}-{options.effort if options.denoiser == 'native' else 'plain'}"


class IntervalStep:
    """The forward step, and what the file tells about the error of each block and frequency."""

    def __init__(self, plane: QuantisedPlane, constants: Constants) -> None:
        self.constants, self.steps, self.coarseness = constants, plane.steps, plane.coarseness
        self.centres = plane.centres()
        self.decoded = inverse_block_dct(self.centres)
        coded = (plane.indices != 0).reshape(*plane.indices.shape[:2], 64)
        # Blocks with many coded coefficients, and their neighbours, have lost more than flat ones.
        self.activity = np.log1p(coded[..., 1:].sum(axis=-1, dtype=np.uint8), dtype=np.float32) - 1.5
        self.surroundings = gaussian(self.activity, 0.8) - self.activity

    def by_frequency(self, name: str) -> np.ndarray:
        frequency = np.log1p(np.add.outer(np.arange(8), np.arange(8))) - 1.5
        tilt = (self.steps / self.coarseness) ** self.constants[f"{name}_by_step"]
        scale = tilt * np.exp(self.constants[f"{name}_by_frequency"] * frequency)
        scale[0, 0] *= self.constants[f"{name}_dc"]
        return scale

    def by_block(self, name: str) -> np.ndarray:
        own, around = self.constants[f"{name}_by_activity"], self.constants[f"{name}_by_surroundings"]
        return np.exp(own * self.activity + around * self.surroundings)

    def project(self, estimate: np.ndarray, name: str, width: float) -> np.ndarray:
        spread = Spread(
            width * self.coarseness * self.by_frequency(name),
            self.by_block(name),
            *(self.constants[f"{name}_{part}"] for part in ("coded", "magnitude", "misfit", "keep_zeroed", "keep_coded")),
        )
        spectrum = block_dct(estimate)
        move_into_cells(spectrum, self.centres, self.steps, spread)
        return inverse_block_dct(spectrum)

    def __call__(self, target: np.ndarray, state: State) -> np.ndarray:
        return self.project(target, "cell", self.constants[f"width_{state.done}"]) if state.done else self.decoded


class SingleStagePrior:
    """One BM3D stage per iteration: a hard threshold first, then Wiener filters piloted by the last result."""

    def __init__(self, plan: Sequence[Search | None], cells: IntervalStep) -> None:
        self.plan, self.cells = plan, cells
        self.matches: Matches

    def __call__(self, noisy: np.ndarray, sigma: float, state: State) -> np.ndarray:
        constants, number = self.cells.constants, state.done
        name = "wiener" if number else "hard"
        pilot = state.v + constants[f"pilot_{number}"] * (state.x - state.v) if number else None
        if search := self.plan[number]:
            self.matches = find_matches(noisy if pilot is None else pilot, search)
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


def restore_plane(
    plane: QuantisedPlane, options: Options, constants: Constants, luma: np.ndarray | None = None
) -> tuple[np.ndarray, tuple[Iteration, ...]]:
    """Restore one plane on its own sample grid; as chroma if the restored, full-size `luma` is given."""
    plan = PLANS[plan_name("luma" if luma is None else "chroma", options)]
    cells = IntervalStep(plane, constants)
    prior = SingleStagePrior(plan, cells) if options.denoiser == "native" else as_prior(resolve(options.denoiser))
    if luma is not None:
        prior = _guided(prior, shrink(luma, plane.factors, cells.decoded.shape), constants)
    sigmas = [max(options.strength, 1) * plane.coarseness * constants[f"sigma_{i}"] for i in range(len(plan))]
    stages = [Stage(sigmas[0], dual_after=0)] + [
        Stage(sigmas[i], constants[f"decay_{i}"] if i > 1 else 1, constants[f"dual_{i}"], dual_after=0)
        for i in range(1, len(plan))
    ]
    state = solve(State.start(cells.decoded), stages, cells, _clipped(prior), callback=options.callback)
    target = state.v + constants["last_dual"] * state.u if len(plan) > 1 else state.v
    result = cells.project(target, "last", constants["last_width"])
    if options.strength < 1:
        result = cells.decoded + options.strength * (result - cells.decoded)
    return result, state.history


def restore_planes(
    planes: Sequence[QuantisedPlane], shape: tuple[int, int], options: Options, *, has_chroma: bool
) -> tuple[list[np.ndarray], tuple[Iteration, ...]]:
    """Restore a picture's planes and bring them to `shape`. The history is the first plane's."""
    restored: list[np.ndarray] = []
    histories = []
    upsampler: GuidedUpsampler | None = None
    for number, plane in enumerate(planes):
        luma = restored[0] if has_chroma and number in (1, 2) else None
        constants = load_table(plan_name("luma" if luma is None else "chroma", options)).at(plane.coarseness)
        result, history = restore_plane(plane, options, constants, luma)
        if luma is not None and plane.factors != (1, 1) and options.strength > 0:
            if upsampler is None or upsampler.factors != plane.factors:
                upsampler = GuidedUpsampler(luma, plane.factors, constants)
            restored.append(upsampler(result))
        else:
            restored.append(fit_to(enlarge(result, plane.factors), shape))
        histories.append(history)
    return restored, histories[0]
