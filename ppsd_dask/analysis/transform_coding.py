"""Transform coding, C(x) = U q(U'x), over a cube that is aligned with the transform's axes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .quantisers import Linearisation, uniform


class TransformLinearisation(NamedTuple):
    """C(x) is about matrix x + offset. `coefficients` is the same fit in the transform domain, where it is diagonal."""

    matrix: np.ndarray
    offset: np.ndarray
    mse: np.ndarray
    coefficients: Linearisation


def transform_coder(
    x0: ArrayLike,
    delta: ArrayLike,
    basis: ArrayLike,
    quantiser: Callable[[np.ndarray, np.ndarray], Linearisation] = uniform,
) -> TransformLinearisation:
    """`x0` is (..., N), and the columns of `basis` are orthonormal. The error is the sum of the coefficients'."""
    u = np.asarray(basis, np.float64)
    if u.ndim != 2 or not np.allclose(u.T @ u, np.eye(len(u)), atol=1e-6):
        raise ValueError("the basis must be a square matrix with orthonormal columns")
    fit = quantiser(np.asarray(x0) @ u, np.asarray(delta)[..., None])
    return TransformLinearisation((u * fit.slope[..., None, :]) @ u.T, fit.offset @ u.T, fit.mse.sum(axis=-1), fit)


def filter_response(steps: ArrayLike, delta: ArrayLike) -> np.ndarray:
    """The gain of each frequency, in the middle of its cell: 1 for steps far below 2 delta, and 0 above it."""
    return uniform(np.asarray(steps) / 2, delta, steps).slope
