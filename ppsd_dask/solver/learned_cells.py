"""The interval step that ends JPEG's learned stage. Places and moves are in half steps, so a cell spans -1 to 1."""

import numpy as np

from ..kernels.block_dct import block_dct, inverse_block_dct
from ..kernels.filters import fit_to, shrink
from ..kernels.jit import kernel
from ..kernels.simd import load, total, where_less
from .dct_cells import QuantisedPlane

_FREQUENCY = np.log1p(np.add.outer(np.arange(8), np.arange(8))).reshape(64, 1) - 1.5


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
    for block in range(len(busy)):
        for k in range(64):
            at = 64 * block + k
            place, move, index = places[at], moves[at], indices[at]
            side = np.sign(index if index else place)
            hidden = load(by_frequency, 16 * k) + load(first, 80) * busy[block] + load(first, 112) * logs[at]
            hidden = hidden + load(first, 0) * (2 * side * place) + load(first, 48) * (1 / (1 + abs(index)))
            hidden = hidden + load(first, 16) * (8 * side * move / (1 + 4 * abs(move)))
            hidden = hidden + load(first, 32) * (1.0 if index else 0.0)
            hidden = where_less(hidden, 0.0, 0.0, hidden)
            gain, pull = (
                total(hidden * load(second, 0)) + second[0, 16],
                total(hidden * load(second, 17)) + second[1, 16],
            )
            moved = place + move * (1 + gain) + 0.3 * pull * (0.3 * side if index else place)
            moves[at] = min(max(moved, -1.0), 1.0) - place


def _in_half_steps(samples: np.ndarray, plane: QuantisedPlane) -> np.ndarray:
    return block_dct(fit_to(samples, plane.shape)) * (2 / plane.steps).astype(np.float32)


def weigh_in_cells(
    change: np.ndarray, offset: np.ndarray, plane: QuantisedPlane, busy: np.ndarray, arrays: dict[str, np.ndarray]
) -> np.ndarray:
    """A network's change to a luma that lies `offset` from the decoded one, as the cells allow it.

    A perceptron of 16 units sets each coefficient's gain and its pull to the centre, from where it lies in its cell.
    """
    places, moves = (_in_half_steps(each, plane).ravel() for each in (offset, change))
    first = arrays["cell_in"]
    by_frequency = first[8] + first[4] * (np.log(plane.steps).reshape(64, 1) - 3) + first[6] * _FREQUENCY
    indices, logs = np.rint(plane.indices, dtype=np.float32).ravel(), np.log(np.abs(places) + np.float32(0.01)) / 2 + 1
    tables = first, by_frequency.astype(np.float32), np.ascontiguousarray(arrays["cell_out"].T)
    _weigh(places, logs, moves, indices, busy.ravel(), *tables)
    return fit_to(inverse_block_dct(moves.reshape(plane.indices.shape) * (plane.steps / 2)), change.shape)


def into_cells(restored: np.ndarray, plane: QuantisedPlane) -> np.ndarray:
    """The nearest full-size plane that the encoder would have stored as `plane`."""
    down, across = plane.factors
    if down.denominator > 1 or across.denominator > 1:
        return restored
    samples = shrink(restored, plane.factors)
    places = _in_half_steps(samples - fit_to(plane.decode(), samples.shape), plane)
    change = inverse_block_dct((np.clip(places, -1, 1) - places) * (plane.steps / 2))
    return restored + fit_to(change.repeat(down, 0).repeat(across, 1), restored.shape)
