"""Three planes through a matrix, in one pass. A BLAS product may round differently from one tile shape to the next."""

from collections.abc import Sequence

import numpy as np

from .jit import kernel


@kernel
def _mix(a: np.ndarray, b: np.ndarray, c: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Each row of `terms` is an offset and three weights. Short stretches keep the sources in the cache."""
    for start in range(0, len(a), 1024):
        for row in range(3):
            offset, p, q, r = terms[row, 0], terms[row, 1], terms[row, 2], terms[row, 3]
            for at in range(np.uint64(start), np.uint64(min(start + 1024, len(a)))):
                out[row, at] = offset + a[at] * p + b[at] * q + c[at] * r


def mixed(matrix: np.ndarray, sources: Sequence[np.ndarray], offsets: np.ndarray) -> np.ndarray:
    """(3, H, W) float32."""
    if len({each.shape for each in sources}) > 1:  # the kernel checks no bounds
        raise ValueError("the planes differ in shape")
    terms = np.column_stack([offsets, np.where(np.abs(matrix) > 1e-9, matrix, 0)]).astype(np.float32, order="C")
    flat = [np.require(each, np.float32, ("C", "W")).ravel() for each in sources]
    out = np.empty((3, *sources[0].shape), np.float32)
    _mix(*flat, terms, out.reshape(3, -1))
    return out
