"""The interval steps for JPEG: each true DCT coefficient lies within half a step of the stored one.

One is the loop's. The other ends the learned stage; its places and moves are in half steps, so a cell spans -1 to 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..codecs.jpeg_model import LEVEL_SHIFT, JpegModel
from ..denoisers.native import Search
from ..geometry import Box
from ..kernels.block_dct import block_dct, inverse_block_dct
from ..kernels.filters import fit_to, shrink
from ..kernels.jit import inlined, kernel
from ..kernels.simd import LANES, load, splat, store, where_less
from .interval import EVEN, ODD, IntervalStep, Plan, Spread, move_into_cells, restore_in_cells
from .options import SolverOptions
from .planes import CodedPlane, Iterations
from .tuning import Constants, load_table

# Each plan has a fitted table of the same name. A "plain" plan calls a whole denoiser each time.
PLANS: dict[str, Plan] = {
    "luma-low": (Search(4, ((2, 2),)), None),
    "luma-medium": (Search(6, ((2, 2),)), Search(10, ((1, 3),)), Search(10, ((3, 1),)), Search(12, ((2, 2),))),
    "luma-high": (Search(8, ODD), Search(16, EVEN), None, Search(20, ODD), None, Search(20, EVEN)),
    "luma-plain": (None, None, None),
    "chroma-low": (Search(3, ((2, 2),)),),
    "chroma-medium": (Search(6, ((2, 2),)), Search(6, ((1, 3),)), None),
    "chroma-thrifty": (Search(6, ((2, 2),)), Search(10, ((1, 3),)), Search(8, ((3, 1),))),
    "chroma-high": (Search(8, ODD), Search(10, EVEN), None, Search(10, ODD)),
    "chroma-plain": (None, None),
}


def _plan_name(role: str, options: SolverOptions) -> str:
    if options.denoiser != "native":
        return f"{role}-plain"
    return "chroma-thrifty" if role == "chroma" and options.thrift else f"{role}-{options.effort}"


def coarseness_of(steps: np.ndarray) -> float:
    """Return the mean of the six lowest-frequency steps."""
    return float(steps[(0, 0, 1, 2, 1, 0), (0, 1, 0, 0, 1, 2)].mean())


@dataclass(frozen=True)
class QuantisedPlane(CodedPlane):
    """A plane of a JPEG, as its quantised DCT coefficients."""

    indices: np.ndarray  # (rows, columns, 8, 8); whole numbers, except where they had to be guessed
    steps: np.ndarray  # (8, 8), on the scale 0..255
    factors: tuple[int, int] = (1, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return 8 * self.indices.shape[0], 8 * self.indices.shape[1]

    @property
    def coarseness(self) -> float:
        return coarseness_of(self.steps)

    @property
    def quantiser(self) -> tuple[str, np.ndarray]:
        return "jpeg", self.steps

    @property
    def whole_indices(self) -> np.ndarray:
        return np.rint(self.indices) if self.indices.dtype.kind == "f" else self.indices

    def centres(self) -> np.ndarray:
        """Return the middle of each coefficient's cell, with the level shift put back."""
        centres = np.multiply(self.indices, self.steps, dtype=np.float32, order="C")
        centres[..., 0, 0] += 8 * LEVEL_SHIFT
        return centres

    def decode(self) -> np.ndarray:
        return inverse_block_dct(self.centres())

    def restore(
        self, options: SolverOptions, luma: np.ndarray | None, constants: Constants | None = None
    ) -> tuple[np.ndarray, Iterations]:
        name = _plan_name("luma" if luma is None else "chroma", options)
        cells = DctStep(self, constants or load_table(name).at(self.coarseness))
        result, history = restore_in_cells(cells, PLANS[name], options, luma)
        if (is_drawn := cells.drawn_on_the_grid()).any():
            np.copyto(result, cells.decoded, where=is_drawn.repeat(8, 0).repeat(8, 1))
        return result, history

    def project(self, restored: np.ndarray) -> np.ndarray:
        down, across = self.factors
        if down.denominator > 1 or across.denominator > 1:
            return restored
        samples, halves = shrink(restored, self.factors), (self.steps / 2).astype(np.float32)
        offsets = block_dct(fit_to(samples - fit_to(self.decode(), samples.shape), self.shape))
        change = inverse_block_dct(np.clip(offsets, -halves, halves) - offsets)
        if self.factors != (1, 1):
            change = change.repeat(across, 1).repeat(down, 0)
        return restored + fit_to(change, restored.shape)

    def covering(self, window: Box) -> "QuantisedPlane":
        """Return the plane of the blocks that a window touches."""
        down, across = (8 * factor for factor in self.factors)
        blocks = Box(window.top // down, window.left // across, -(-window.bottom // down), -(-window.right // across))
        return replace(self, indices=self.indices[blocks.slices])

    def part(self, window: Box) -> "QuantisedPlane | None":
        is_off_the_grid = window.top % (8 * self.factors[0]) or window.left % (8 * self.factors[1])
        return None if is_off_the_grid else self.covering(window)

    def black_box(self) -> JpegModel:
        return JpegModel(self.steps)

    def upsampling(self, options: SolverOptions) -> Constants:
        return load_table(_plan_name("chroma", options)).at(self.coarseness)


class DctStep(IntervalStep):
    def __init__(self, plane: QuantisedPlane, constants: Constants) -> None:
        self.steps, self.centres = plane.steps, plane.centres()
        coded = (np.abs(plane.indices) > 0.5 if plane.indices.dtype.kind == "f" else plane.indices != 0).view(np.uint8)
        counts = np.bitwise_count(np.packbits(coded).view(np.uint64)).reshape(coded.shape[:2]) - coded[..., 0, 0]
        super().__init__(inverse_block_dct(self.centres), counts, plane.coarseness, constants)
        self.is_flat = counts == 0

    def drawn_on_the_grid(self) -> np.ndarray:
        """Find flat blocks that meet in a jump which no smooth image could leave: a drawn edge, and no artifact."""
        found, brightness = np.zeros_like(self.is_flat), self.centres[..., 0, 0]
        # A ramp too gentle to be coded changes the mean by under twice the first AC step from block to block.
        limit = self.steps[0, 0] + 3 * max(self.steps[0, 1], self.steps[1, 0])
        for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            is_edge = self.is_flat[first] & self.is_flat[second] & (abs(brightness[first] - brightness[second]) > limit)
            found[first] |= is_edge
            found[second] |= is_edge
        return found

    def by_frequency(self, name: str) -> np.ndarray:
        return super().by_frequency(name) * (self.steps / self.coarseness) ** self.constants[f"{name}_by_step"]

    def project(self, estimate: np.ndarray, name: str, width: float) -> np.ndarray:
        parts = ("coded", "magnitude", "misfit", "keep_zeroed", "keep_coded")
        factors = (self.constants[f"{name}_{part}"] for part in parts)
        spread = Spread(width * self.coarseness * self.by_frequency(name), self.by_block(name), *factors)
        spectrum = block_dct(estimate)
        move_into_cells(spectrum, self.centres, self.steps, spread)
        return inverse_block_dct(spectrum)


FREQUENCY = np.log1p(np.add.outer(np.arange(8), np.arange(8))).reshape(64, 1) - 1.5


# The next two are plain arithmetic, so that training runs the very same functions on its tensors.
@inlined
def varying_facts(place: Any, move: Any, side: Any, index: Any) -> tuple[Any, Any, Any]:
    """Return the perceptron's first, second and fourth input. `side` is the sign of the index, else of the place."""
    return 2 * side * place, 8 * side * move / (1 + 4 * abs(move)), 1 / (1 + abs(index))


@inlined
def moved(place: Any, move: Any, side: Any, is_coded: Any, gain: Any, pull: Any) -> Any:
    return place + move * (1 + gain) + 0.3 * pull * (0.3 * side * is_coded + place * (1 - is_coded))


@kernel
def _weigh(
    places: np.ndarray,
    logs: np.ndarray,
    moves: np.ndarray,
    indices: np.ndarray,
    busy: np.ndarray,
    first: np.ndarray,
    by_frequency: np.ndarray,
    second: np.ndarray,
) -> None:
    """Replace `moves` by the perceptron's. The lanes are 16 coefficients of a block."""
    for block in range(len(busy)):
        for k in range(0, 64, LANES):
            at = 64 * block + k
            place, move, index, log = load(places, at), load(moves, at), load(indices, at), load(logs, at)
            is_coded = where_less(0.0, abs(index), 1.0, 0.0)
            lead = where_less(0.0, is_coded, index, place)
            side = where_less(0.0, lead, 1.0, where_less(lead, 0.0, -1.0, 0.0))
            a, b, c = varying_facts(place, move, side, index)
            gain, pull = splat(second[16, 0]), splat(second[16, 1])
            for unit in range(16):
                hidden = load(by_frequency, 64 * unit + k) + first[5, unit] * busy[block] + log * first[7, unit]
                hidden = hidden + a * first[0, unit] + b * first[1, unit] + is_coded * first[2, unit]
                hidden = hidden + c * first[3, unit]
                hidden = where_less(hidden, 0.0, 0.0, hidden)
                gain, pull = gain + hidden * second[unit, 0], pull + hidden * second[unit, 1]
            new = moved(place, move, side, is_coded, gain, pull)
            store(moves, at, where_less(new, -1.0, -1.0, where_less(new, 1.0, new, 1.0)) - place)


def _in_half_steps(samples: np.ndarray, plane: QuantisedPlane) -> np.ndarray:
    return block_dct(fit_to(samples, plane.shape)) * (2 / plane.steps).astype(np.float32)


def weigh_in_cells(
    change: np.ndarray, offset: np.ndarray, plane: QuantisedPlane, busy: np.ndarray, arrays: dict[str, np.ndarray]
) -> np.ndarray:
    """Limit a network's change to what the cells allow, for a luma that lies `offset` from the decoded one.

    A perceptron of 16 units sets each coefficient's gain and its pull to the centre, from where it lies in its cell.
    """
    places, moves = (_in_half_steps(each, plane).ravel() for each in (offset, change))
    first = arrays["cell_in"]
    by_frequency = first[8] + first[4] * (np.log(plane.steps).reshape(64, 1) - 3) + first[6] * FREQUENCY
    indices, logs = plane.whole_indices.astype(np.float32).ravel(), np.log(np.abs(places) + np.float32(0.01)) / 2 + 1
    tables = first, np.ascontiguousarray(by_frequency.T, np.float32), arrays["cell_out"]
    _weigh(places, logs, moves, indices, busy.ravel(), *tables)
    return fit_to(
        inverse_block_dct(moves.reshape(plane.indices.shape) * (plane.steps / 2).astype(np.float32)), change.shape
    )
