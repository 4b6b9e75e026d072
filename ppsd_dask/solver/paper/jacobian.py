"""The block-diagonal Jacobian of a codec, and the least-squares step that uses it."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...codecs.base import Codec, FileCodec, to_bytes
from ...codecs.pairs import ROTATION
from .parameters import Parameters

_BATCH_PIXELS = 2**19  # probes per codec call: few enough for the cache
LARGE_BLOCK = 257  # pixels, from which blocks are solved one by one
_REFINEMENTS, _SETTLED = 8, 1e-10

Probe = tuple[int, float]  # a column, and how far its pixels move


def count_blocks(shape: tuple[int, ...], block: tuple[int, int]) -> tuple[int, int]:
    return -(-shape[0] // block[0]), -(-shape[1] // block[1])


def to_blocks(planes: np.ndarray, block: tuple[int, int]) -> np.ndarray:
    """Reshape (..., H, W) to (..., blocks, pixels). Pixels beyond the edge are zero, and so out of the fit."""
    *lead, height, width = planes.shape
    rows, columns = count_blocks((height, width), block)
    padded = np.pad(planes, [(0, 0)] * len(lead) + [(0, -height % block[0]), (0, -width % block[1])])
    return padded.reshape(*lead, rows, block[0], columns, block[1]).swapaxes(-2, -3).reshape(*lead, rows * columns, -1)


def from_blocks(blocks: np.ndarray, shape: tuple[int, ...], block: tuple[int, int]) -> np.ndarray:
    rows, columns = count_blocks(shape, block)
    plane = blocks.reshape(rows, columns, *block).swapaxes(1, 2).reshape(rows * block[0], -1)
    return plane[: shape[0], : shape[1]]


def _pixels_of(column: int, block: tuple[int, int]) -> tuple[slice, slice]:
    """Return the slices that select one pixel of every block."""
    height, width = block
    return slice(column // width, None, height), slice(column % width, None, width)


def _float_responses(
    codec: Codec, x: np.ndarray, probes: Sequence[Probe], parameters: Parameters
) -> Iterator[np.ndarray]:
    size = max(1, _BATCH_PIXELS // x.size)
    for start in range(0, len(probes), size):
        batch = probes[start : start + size]
        moved = np.repeat(x[None], len(batch), axis=0)
        for plane, (column, amount) in zip(moved, batch, strict=True):
            if parameters.rotated:
                plane[0::2] += amount * ROTATION[0, column]
                plane[1::2] += amount * ROTATION[1, column]
            else:
                plane[_pixels_of(column, parameters.block)] += amount
        yield from codec(moved)


def _as_bytes(x: np.ndarray, probe: Probe, block: tuple[int, int]) -> tuple[int, bytes]:
    """Return all that a real encoder sees of a probe: its column, and the moved pixels in 8 bits."""
    column, amount = probe
    moved = x[_pixels_of(column, block)].copy()
    moved += amount
    return column, to_bytes(moved).tobytes()


def _byte_responses(
    codec: FileCodec, x: np.ndarray, probes: Sequence[Probe], parameters: Parameters
) -> Iterator[np.ndarray]:
    """Yield each probe as decoded. Long steps all end in black or white, and equal probes are coded once."""
    rounded, changes = to_bytes(x), [_as_bytes(x, probe, parameters.block) for probe in probes]

    def image_with(column: int, values: bytes) -> np.ndarray:
        image = rounded.copy()
        image[_pixels_of(column, parameters.block)].flat[:] = np.frombuffer(values, np.uint8)
        return image

    decoded = codec.round_trips(itertools.starmap(image_with, dict.fromkeys(changes)))
    for _, of_column in itertools.groupby(changes, key=lambda change: change[0]):
        known: dict[bytes, np.ndarray] = {}
        for _, values in of_column:
            if values not in known:
                known[values] = next(decoded)
            yield known[values]


def _probes(columns: range, parameters: Parameters) -> list[Probe]:
    amounts = [sign * step * parameters.delta for step in parameters.steps for sign in (1, -1)]
    return list(itertools.product(columns, amounts))


def count_calls(codec: Codec, x: np.ndarray, columns: range, parameters: Parameters) -> int:
    """Return how many images `probe_columns` gives to the codec."""
    probes = _probes(columns, parameters)
    return len({_as_bytes(x, each, parameters.block) for each in probes} if isinstance(codec, FileCodec) else probes)


def probe_columns(codec: Codec, x: np.ndarray, columns: range, parameters: Parameters) -> np.ndarray:
    """Return some columns of every block's Jacobian, as [block, column, row]::

    column k = mean over d in the step set of (C(x + d e_k) - C(x - d e_k)) / 2d

    One probe moves pixel k of all blocks at once.
    """
    probes = _probes(columns, parameters)
    if isinstance(codec, FileCodec):
        responses = _byte_responses(codec, x, probes, parameters)
    else:
        responses = _float_responses(codec, x, probes, parameters)
    slopes, change = np.zeros((len(columns), *x.shape), np.float32), np.empty_like(x)
    for decoded, (column, amount) in zip(responses, probes, strict=True):
        # Subtracting x changes no difference, and keeps float32 from cancelling large sums.
        np.subtract(decoded, x, out=change)
        change *= np.float32(1 / (amount * (2 * len(parameters.steps))))
        slopes[column - columns.start] += change
    return to_blocks(slopes, parameters.block).swapaxes(0, 1)


def solve_blocks(columns: np.ndarray, misfit: np.ndarray, pull: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Solve for the move d of each block, from its Jacobian J as [block, column, row]::

    (J'J + (lambda/2 + mu) I) d = J' misfit + lambda/2 pull
    """
    transposed = columns.astype(np.float64)
    if parameters.rotated:
        transposed = ROTATION.astype(np.float64) @ transposed
    ridge, size = parameters.lam / 2 + parameters.mu, parameters.columns
    right = (transposed @ misfit[..., None])[..., 0] + parameters.lam / 2 * pull
    if size == 1:
        return (right / (transposed[:, 0] ** 2 + ridge)).astype(np.float32)
    if size < LARGE_BLOCK:
        normal = transposed @ transposed.swapaxes(1, 2) + ridge * np.eye(size)
        return np.linalg.solve(normal, right[..., None])[..., 0].astype(np.float32)
    return np.array([_solve_large(*each, ridge) for each in zip(columns, transposed, right, strict=True)], np.float32)


def _factor(transposed: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
    """Factor the normal matrix by Cholesky, in place, at half the work and memory of the general solver."""
    from scipy import linalg

    normal = linalg.get_blas_funcs("syrk", [transposed])(1.0, transposed.T, trans=1)
    normal[np.diag_indices_from(normal)] += ridge
    return linalg.cho_factor(normal, overwrite_a=True, check_finite=False)


def _solve_large(single: np.ndarray, transposed: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """Solve one large block. Factoring in single precision takes half the time, and refinement restores the digits."""
    from scipy import linalg

    with contextlib.suppress(linalg.LinAlgError):
        factor, move, residual = _factor(np.asarray(single, np.float32), ridge), np.zeros_like(right), right
        for _ in range(_REFINEMENTS):
            step = linalg.cho_solve(factor, residual.astype(np.float32), check_finite=False)
            move += step
            if np.abs(step).max() <= _SETTLED * np.abs(move).max():
                return move
            residual = right - transposed @ (move @ transposed) - ridge * move
    return linalg.cho_solve(_factor(transposed, ridge), right, check_finite=False)
