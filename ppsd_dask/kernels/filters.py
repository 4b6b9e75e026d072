"""Linear operations on float32 planes: smoothing, resampling and mixing. Edge samples are repeated.

Sampling factors are whole numbers, but for the rare JPEG that makes them fractions such as 3/2.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .jit import kernel
from .simd import LANES, load, splat, store


@kernel
def _filter_across(plane: np.ndarray, taps: np.ndarray, line: np.ndarray, phases: np.ndarray, out: np.ndarray) -> None:
    """Each row of `taps` makes one of the outputs that replace a sample."""
    factor, count = taps.shape
    height, width = plane.shape
    for y in range(height):
        for x in range(count // 2):
            line[x], line[count // 2 + width + x] = plane[y, 0], plane[y, width - 1]
        for x in range(width):
            line[np.uint64(count // 2 + x)] = plane[y, x]
        for phase in range(factor):
            for x in range(0, width, LANES):
                value = splat(0.0)
                for tap in range(count):
                    value = value + load(line, x + tap) * taps[phase, tap]
                if factor == 1:
                    store(out, y * out.shape[1] + x, value)
                else:
                    store(phases, phase * phases.shape[1] + x, value)
        if factor == 2:  # the common case, spelt out so that it vectorises
            for x in range(width):
                out[y, np.uint64(2 * x)], out[y, np.uint64(2 * x + 1)] = phases[0, x], phases[1, x]
        elif factor > 2:
            for x in range(width * factor):
                out[y, x] = phases[x % factor, x // factor]


@kernel
def _filter_down(plane: np.ndarray, taps: np.ndarray, width: int, out: np.ndarray) -> None:
    """A row's last vector spills into the next row, which is written later, or into spare room."""
    factor, count = taps.shape
    height, pitch = plane.shape
    for y in range(height):
        for phase in range(factor):
            for x in range(0, width, LANES):
                value = splat(0.0)
                for tap in range(count):
                    row = min(max(y + tap - count // 2, 0), height - 1)
                    value = value + load(plane, row * pitch + x) * taps[phase, tap]
                store(out, (y * factor + phase) * width + x, value)


def _separable(plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    height, width = plane.shape
    pitch = width + -width % LANES
    rows = np.zeros((height, pitch * len(across)), np.float32)
    line, phases = np.zeros(pitch + across.shape[1], np.float32), np.empty((len(across), pitch), np.float32)
    _filter_across(np.ascontiguousarray(plane, np.float32), across.astype(np.float32), line, phases, rows)
    height, width = height * len(down), width * len(across)
    out = np.empty(height * width + LANES, np.float32)
    _filter_down(rows, down.astype(np.float32), width, out)
    return out[:-LANES].reshape(height, width)


def correlate(plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Filter with an odd number of taps along each axis."""
    return _separable(plane, down[None], across[None])


def gaussian(plane: np.ndarray, sigma: float) -> np.ndarray:
    reach = math.ceil(2.5 * sigma)
    # Lowering the bell to end at zero keeps the result continuous in sigma, which fitting relies on.
    taps = np.exp(-0.5 * (np.arange(1 - reach, reach) / sigma) ** 2) - math.exp(-0.5 * 2.5**2)
    return correlate(plane, taps / taps.sum(), taps / taps.sum())


@functools.lru_cache(16)
def _interpolation_taps(factor: int, sharpness: float) -> np.ndarray:
    if factor == 1:
        return np.ones((1, 1))
    places = (np.arange(factor)[:, None] + 0.5) / factor - 0.5
    linear = np.maximum(0, 1 - np.abs(np.arange(-2, 3) - places))
    return linear + sharpness * (2 * linear - np.roll(linear, 1, axis=1) - np.roll(linear, -1, axis=1))


def enlarge(plane: np.ndarray, factors: tuple[int, int], sharpness: float = 0.0) -> np.ndarray:
    """Interpolate centred samples linearly, as libjpeg does, after an unsharp mask of weight `sharpness`."""
    if factors == (1, 1):
        return plane
    larger = _separable(plane, *(_interpolation_taps(factor.numerator, sharpness) for factor in factors))
    return shrink(larger, (factors[0].denominator, factors[1].denominator))


def fit_to(plane: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Crop, or extend by the edge, at the bottom and right."""
    plane = plane[: shape[0], : shape[1]]
    missing = (0, shape[0] - plane.shape[0]), (0, shape[1] - plane.shape[1])
    return plane if plane.shape == shape[:2] else np.pad(plane, missing, mode="edge")


def shrink(plane: np.ndarray, factors: tuple[int, int], shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Average boxes of `factors` samples, as encoders do for chroma, into a plane of `shape`."""
    down, across = factors
    shape = shape or (-(-plane.shape[0] // down), -(-plane.shape[1] // across))
    if down.denominator * across.denominator > 1:
        plane = plane.repeat(down.denominator, 0).repeat(across.denominator, 1)
    down, across = down.numerator, across.numerator
    plane = fit_to(plane, (shape[0] * down, shape[1] * across))
    if factors == (1, 1):
        return plane
    rows = sum((plane[i::down] for i in range(1, down)), plane[::down])
    return sum((rows[:, i::across] for i in range(1, across)), rows[:, ::across]) / (down * across)


@kernel
def _mix(a: np.ndarray, b: np.ndarray, c: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Each row of `terms` is an offset and three weights. Short stretches keep the sources in the cache."""
    for start in range(0, len(a), 1024):
        for row in range(3):
            offset, p, q, r = terms[row, 0], terms[row, 1], terms[row, 2], terms[row, 3]
            for at in range(np.uint64(start), np.uint64(min(start + 1024, len(a)))):
                out[row, at] = offset + a[at] * p + b[at] * q + c[at] * r


def mixed(matrix: np.ndarray, sources: Sequence[np.ndarray], offsets: np.ndarray) -> np.ndarray:
    """Pass three planes through a matrix. A BLAS product might round differently from one tile shape to the next."""
    if len({each.shape for each in sources}) > 1:  # the kernel checks no bounds
        raise ValueError("the planes differ in shape")
    terms = np.column_stack([offsets, np.where(np.abs(matrix) > 1e-9, matrix, 0)]).astype(np.float32, order="C")
    flat = [np.require(each, np.float32, ("C", "W")).ravel() for each in sources]
    out = np.empty((3, *sources[0].shape), np.float32)
    _mix(*flat, terms, out.reshape(3, -1))
    return out
