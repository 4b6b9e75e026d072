"""The interval step that ends JPEG's learned stage. Places and moves are in half steps, so a cell spans -1 to 1."""

from typing import Any

import numpy as np

from ..kernels.block_dct import block_dct, inverse_block_dct
from ..kernels.filters import fit_to
from ..kernels.jit import inlined, kernel
from ..kernels.simd import LANES, load, splat, store, where_less
from .dct_cells import QuantisedPlane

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
