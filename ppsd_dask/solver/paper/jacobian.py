"""The block-diagonal Jacobian of a codec, and the least-squares step that uses it."""

import contextlib

import numpy as np

from ...codecs.base import Codec
from ...codecs.pairs import ROTATION
from .parameters import Parameters

_BATCH_PIXELS = 2**19  # probes per codec call: enough to share an encoder, few enough for the cache
_REFINEMENTS, _SETTLED = 8, 1e-10


def count_blocks(shape: tuple[int, ...], block: tuple[int, int]) -> tuple[int, int]:
    return -(-shape[0] // block[0]), -(-shape[1] // block[1])


def to_blocks(planes: np.ndarray, block: tuple[int, int]) -> np.ndarray:
    """(..., H, W) to (..., blocks, pixels). Pixels beyond the edge are zero, which takes them out of the fit."""
    *lead, height, width = planes.shape
    rows, columns = count_blocks((height, width), block)
    padded = np.pad(planes, [(0, 0)] * len(lead) + [(0, -height % block[0]), (0, -width % block[1])])
    return padded.reshape(*lead, rows, block[0], columns, block[1]).swapaxes(-2, -3).reshape(*lead, rows * columns, -1)


def from_blocks(blocks: np.ndarray, shape: tuple[int, ...], block: tuple[int, int]) -> np.ndarray:
    rows, columns = count_blocks(shape, block)
    plane = blocks.reshape(rows, columns, *block).swapaxes(1, 2).reshape(rows * block[0], -1)
    return plane[: shape[0], : shape[1]]


def _perturb(probe: np.ndarray, column: int, amount: float, parameters: Parameters) -> None:
    height, width = parameters.block
    if parameters.rotated:
        probe[0::2] += amount * ROTATION[0, column]
        probe[1::2] += amount * ROTATION[1, column]
    else:
        probe[column // width :: height, column % width :: width] += amount


def probe_columns(codec: Codec, x: np.ndarray, columns: range, parameters: Parameters) -> np.ndarray:
    """Some columns of every block's Jacobian, as [block, column, row]::

    column k = mean over d in the step set of (C(x + d e_k) - C(x - d e_k)) / 2d

    One probe moves pixel k of all blocks at once.
    """
    amounts = [sign * step * parameters.delta for step in parameters.steps for sign in (1, -1)]
    probes = [(column, amount) for column in columns for amount in amounts]
    slopes = np.zeros((len(columns), *x.shape), np.float32)
    size = max(1, _BATCH_PIXELS // x.size)
    for start in range(0, len(probes), size):
        batch = probes[start : start + size]
        moved = np.repeat(x[None], len(batch), axis=0)
        for probe, (column, amount) in zip(moved, batch, strict=True):
            _perturb(probe, column, amount, parameters)
        # Subtracting x changes no difference, and keeps float32 from cancelling large sums.
        for decoded, (column, amount) in zip(codec(moved), batch, strict=True):
            slopes[column - columns.start] += (decoded - x) * np.float32(1 / (amount * len(amounts)))
    return to_blocks(slopes, parameters.block).swapaxes(0, 1)


def solve_blocks(columns: np.ndarray, misfit: np.ndarray, pull: np.ndarray, parameters: Parameters) -> np.ndarray:
    """The move d of each block, from its Jacobian J as [block, column, row]::

    (J'J + (lambda/2 + mu) I) d = J' misfit + lambda/2 pull
    """
    transposed = columns.astype(np.float64)
    if parameters.rotated:
        transposed = ROTATION.astype(np.float64) @ transposed
    ridge, size = parameters.lam / 2 + parameters.mu, parameters.columns
    right = (transposed @ misfit[..., None])[..., 0] + parameters.lam / 2 * pull
    if size == 1:
        return (right / (transposed[:, 0] ** 2 + ridge)).astype(np.float32)
    if size <= 256:
        normal = transposed @ transposed.swapaxes(1, 2) + ridge * np.eye(size)
        return np.linalg.solve(normal, right[..., None])[..., 0].astype(np.float32)
    return np.array([_solve_large(*each, ridge) for each in zip(transposed, right, strict=True)], np.float32)


def _factor(transposed: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
    """Cholesky in place on one triangle: half the work and memory of the general solver."""
    from scipy import linalg

    normal = linalg.get_blas_funcs("syrk", [transposed])(1.0, transposed.T, trans=1)
    normal[np.diag_indices_from(normal)] += ridge
    return linalg.cho_factor(normal, overwrite_a=True, check_finite=False)


def _solve_large(transposed: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """Factoring in single precision takes half the time, and refinement wins back the digits. All else waits for it."""
    from scipy import linalg

    with contextlib.suppress(linalg.LinAlgError):
        factor, move, residual = _factor(transposed.astype(np.float32), ridge), np.zeros_like(right), right
        for _ in range(_REFINEMENTS):
            step = linalg.cho_solve(factor, residual.astype(np.float32), check_finite=False)
            move += step
            if np.abs(step).max() <= _SETTLED * np.abs(move).max():
                return move
            residual = right - transposed @ (move @ transposed) - ridge * move
    return linalg.cho_solve(_factor(transposed, ridge), right, check_finite=False)
