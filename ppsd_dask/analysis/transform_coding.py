"""Transform coding, C(x) = U q(U'x), over a cube that is aligned with the transform's axes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .quantisers import Linearisation, uniform


class TransformLinearisation(NamedTuple):
    """The map ``matrix @ x + offset`` that is nearest to a transform coder over a cube.

    Attributes
    ----------
    matrix, offset : ndarray
        The map, of shapes (..., N, N) and (..., N).
    mse : ndarray
        The sum of the coefficients' mean squared errors.
    coefficients : Linearisation
        The same fit in the transform domain, where it is diagonal.

    Examples
    --------
    >>> transform_coder([0.0, 0.0], 1.0, np.eye(2)).coefficients.slope.shape
    (2,)
    """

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
    """Linearise the transform coder C(x) = U q(U'x) over a cube that is aligned with the transform's axes.

    Parameters
    ----------
    x0 : array_like
        The centre of the cube, of shape (..., N).
    delta : array_like
        Half its side.
    basis : array_like
        U, an (N, N) matrix with orthonormal columns.
    quantiser : callable, default `uniform`
        The function that linearises q, from a centre and half a width.

    Returns
    -------
    TransformLinearisation
        The best linear map over each cube, and its error.

    Raises
    ------
    ValueError
        If the basis is not orthonormal, or `delta` is not above 0.

    Examples
    --------
    >>> transform_coder([0.0, 0.0], 1.0, np.eye(2)).matrix.shape
    (2, 2)
    """
    u = np.asarray(basis, np.float64)
    if u.ndim != 2 or not np.allclose(u.T @ u, np.eye(len(u)), atol=1e-6):
        raise ValueError("the basis must be a square matrix with orthonormal columns")
    fit = quantiser(np.asarray(x0) @ u, np.asarray(delta)[..., None])
    return TransformLinearisation((u * fit.slope[..., None, :]) @ u.T, fit.offset @ u.T, fit.mse.sum(axis=-1), fit)


def filter_response(steps: ArrayLike, delta: ArrayLike) -> np.ndarray:
    """Return the gain that the linearised transform coder gives each frequency, in the middle of its cell.

    Parameters
    ----------
    steps : array_like
        The quantiser's step for each frequency.
    delta : array_like
        Half the side of the cube.

    Returns
    -------
    ndarray
        The gains: 1 for steps far below 2 delta, and 0 for those above it.

    Raises
    ------
    ValueError
        If `delta` or a step is not above 0.

    Examples
    --------
    >>> filter_response([0.01, 5.0], 1.0).round(2).tolist()
    [1.0, 0.0]
    """
    return uniform(np.asarray(steps) / 2, delta, steps).slope
