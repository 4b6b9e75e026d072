"""The posterior mean of transform coefficients inside their quantisation cells."""

import math
from dataclasses import dataclass

import numpy as np

from ..kernels.jit import inlined, kernel
from ..kernels.simd import (
    LANES,
    Vector,
    absolute,
    floor,
    load,
    power_of_two,
    splat,
    square_root,
    store,
    total,
    where_less,
)

_LOG2_E = 1 / math.log(2)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _fit_mills_ratio() -> tuple[float, ...]:
    """Fit P(Z > z) / pdf(z) as t times a polynomial in t = 1 / (1 + z / 4), highest power first."""
    z = np.linspace(0, 5, 200) ** 2
    ratio = np.array([math.erfc(each / math.sqrt(2)) / 2 * _ROOT_TWO_PI * math.exp(each**2 / 2) for each in z])
    t = 1 / (1 + z / 4)
    return tuple(np.polyfit(t, ratio / t, 8).tolist())


_MILLS = _fit_mills_ratio()


@dataclass(frozen=True)
class Spread:
    """How far a true coefficient is thought to lie from its estimate m, as a variance::

    (by_frequency * by_block * (coded if the file's value is not 0))^2 + (magnitude m)^2 + misfit^2 e

    where e is the block's mean squared distance from its cells. AC estimates are first scaled by `keep_coded`
    or `keep_zeroed`.
    """

    by_frequency: np.ndarray
    by_block: np.ndarray
    coded: float = 1.0
    magnitude: float = 0.0
    misfit: float = 0.0
    keep_zeroed: float = 1.0
    keep_coded: float = 1.0


@inlined
def _exp(x: Vector) -> Vector:
    y = where_less(x, -40.0, -40.0, x) * _LOG2_E
    whole = floor(y + 0.5)
    r = (y - whole) * (1 / _LOG2_E)
    return power_of_two(whole) * (
        1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    )


@inlined
def _mills(z: Vector) -> Vector:
    t = 1 / (1 + z * 0.25)
    value = splat(0.0)
    for coefficient in _MILLS:
        value = value * t + coefficient
    return value * t


@inlined
def _truncated_mean(offset: Vector, half: Vector, width: Vector) -> Vector:
    """The mean of N(offset, width^2) cut to [-half, half], by Mills ratios, which hold in the far tails."""
    width = where_less(width, 8 * half, width, 8 * half)  # wider than this is flat, and would cancel
    distance, scale = absolute(offset), 1 / width
    near, far = (distance - half) * scale, (distance + half) * scale
    tail = _mills(absolute(near))
    body = _ROOT_TWO_PI / _exp(near * near * -0.5) - tail
    fade = _exp((near * near - far * far) * 0.5)
    mean = distance - width * (1 - fade) / (where_less(near, 0.0, body, tail) - fade * _mills(far))
    mean = where_less(mean, 0.0, 0.0, where_less(mean, half, mean, half))
    return where_less(offset, 0.0, 0 - mean, mean)


@kernel
def _cell_means(
    spectrum: np.ndarray, centres: np.ndarray, tables: np.ndarray, by_block: np.ndarray, factors: np.ndarray
) -> None:
    coded, magnitude, misfit = factors[0], factors[1], factors[2]
    for block in range(len(by_block)):
        outside = splat(0.0)
        for k in range(0, 64, LANES):
            excess = absolute(load(spectrum, 64 * block + k) - load(centres, 64 * block + k)) - load(tables, k)
            outside = outside + where_less(excess, 0.0, 0.0, excess * excess)
        floor_variance = total(outside) / 64 * misfit * misfit + 1e-6
        for k in range(0, 64, LANES):
            at = 64 * block + k
            centre, half = load(centres, at), load(tables, k)
            size = absolute(centre)
            estimate = load(spectrum, at) * where_less(size, half, load(tables, 128 + k), load(tables, 192 + k))
            base = load(tables, 64 + k) * by_block[block] * where_less(size, half, 1.0, coded)
            own = estimate * load(tables, 256 + k) * magnitude
            width = square_root(base * base + own * own + floor_variance)
            store(spectrum, at, centre + _truncated_mean(estimate - centre, half, width))


@kernel
def _truncated_means(rows: np.ndarray) -> None:
    count = rows.shape[1]
    for at in range(0, count, LANES):
        store(rows, at, _truncated_mean(load(rows, at), load(rows, count + at), load(rows, 2 * count + at)))


def truncated_means(offsets: np.ndarray, halves: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the mean of each N(offset, width^2) cut to [-half, half]."""
    rows = np.ones((3, offsets.size + -offsets.size % LANES), np.float32)
    rows[0, : offsets.size] = offsets.ravel()
    for row, values in ((1, halves), (2, widths)):
        np.maximum(values.ravel(), 1e-4, out=rows[row, : offsets.size])
    _truncated_means(rows)
    return rows[0, : offsets.size].reshape(offsets.shape)


def move_into_cells(spectrum: np.ndarray, centres: np.ndarray, steps: np.ndarray, spread: Spread) -> None:
    """Replace each estimate in `spectrum` by the mean of a Gaussian around it, cut to its cell."""
    if spectrum.shape != centres.shape or spread.by_block.shape != centres.shape[:2]:
        raise ValueError("the estimate and the cells differ in shape")
    tables = np.empty((5, 8, 8), np.float32)
    tables[0], tables[1] = steps / 2, spread.by_frequency
    tables[2], tables[3], tables[4] = spread.keep_zeroed, spread.keep_coded, 1
    tables[2:, 0, 0] = 1, 1, 0  # brightness has no preferred value
    factors = np.array([spread.coded, spread.magnitude, spread.misfit], np.float32)
    _cell_means(spectrum, centres, tables, spread.by_block.astype(np.float32).ravel(), factors)
