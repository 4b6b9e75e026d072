"""Closed forms for scalar quantisers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Linearisation(NamedTuple):
    """The line ``slope * x + offset`` that is nearest to a quantiser over an interval.

    Attributes
    ----------
    slope, offset : ndarray
        The line.
    mse : ndarray
        Its mean squared error over the interval.

    Examples
    --------
    >>> slope, offset, mse = two_level(0.0, 1.0)
    >>> float(mse)
    0.0625
    """

    slope: np.ndarray
    offset: np.ndarray
    mse: np.ndarray


def _positive(name: str, values: ArrayLike) -> np.ndarray:
    if not np.all(np.greater(values, 0)):
        raise ValueError(f"{name} must be above 0")
    return np.asarray(values, np.float64)


def two_level(x0: ArrayLike, delta: ArrayLike) -> Linearisation:
    """Linearise the quantiser q(x) = sign(x) / 2 over an interval.

    With t = x0 / delta, held within [-1, 1]::

        slope = 3 (1 - t^2) / (4 delta),  offset = 3 t (t^2 - 1/3) / 4,  mse = (1 + 3 t^2) (1 - t^2) / 16

    Parameters
    ----------
    x0 : array_like
        The centre of the interval.
    delta : array_like
        Half its width.

    Returns
    -------
    Linearisation
        The best line over each interval, and its error.

    Raises
    ------
    ValueError
        If `delta` is not above 0.

    Examples
    --------
    >>> float(two_level(0.0, 1.0).slope)
    0.75
    """
    half = _positive("delta", delta)
    t = np.clip(np.asarray(x0) / half, -1, 1)
    return Linearisation(3 * (1 - t * t) / (4 * half), 3 * t * (t * t - 1 / 3) / 4, (1 + 3 * t * t) * (1 - t * t) / 16)


def uniform(x0: ArrayLike, delta: ArrayLike, step: ArrayLike = 1.0) -> Linearisation:
    """Linearise the mid-riser quantiser q(x) = (floor(x / step) + 1/2) step over an interval.

    In units of the step, q(x) = x + s(x) with the sawtooth s(x) = 1/2 - frac(x). The paper's sums over the
    thresholds then telescope into the integrals of s, x s and s^2, which are polynomials in frac(x).

    Parameters
    ----------
    x0 : array_like
        The centre of the interval.
    delta : array_like
        Half its width.
    step : array_like, default 1
        The width of the quantiser's cells.

    Returns
    -------
    Linearisation
        The best line over each interval, and its error.

    Raises
    ------
    ValueError
        If `delta` or `step` is not above 0.

    Examples
    --------
    >>> float(uniform(0.5, 0.25).slope)  # within one cell
    0.0
    """
    size = _positive("step", step)
    centre, half = np.asarray(x0) / size, _positive("delta", delta) / size

    def integrals(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the integrals up to x of s, of that integral in turn, and of s^2."""
        f = x - np.floor(x)
        whole = (np.floor(x) - np.floor(centre)) / 12
        return f * (1 - f) / 2, whole + f * f / 4 - f**3 / 6, whole + (f - 0.5) ** 3 / 3

    (low, low_twice, low_square), (high, high_twice, high_square) = (integrals(centre - half), integrals(centre + half))
    mean = (high - low) / (2 * half)
    tilt = 3 * (half * (high + low) - (high_twice - low_twice)) / (2 * half**3)
    mse = (high_square - low_square) / (2 * half) - mean * mean - tilt * tilt * half * half / 3
    # Within one cell the quantiser is constant; saying so avoids cancellation at a tiny delta.
    is_flat = np.floor(centre - half) + 1 >= centre + half
    return Linearisation(
        np.where(is_flat, 0, 1 + tilt),
        size * np.where(is_flat, np.floor(centre) + 0.5, mean - tilt * centre),
        size * size * np.where(is_flat, 0, np.maximum(mse, 0)),
    )
