"""JPEG 2000's wavelet transforms, in place: each coefficient stays at the position of its sample.

Coefficients are scaled so that an error in one costs the same error in the picture.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .jit import kernel

# Lifting weights from ITU-T T.800, annex F. They act on the odd and the even samples in turn.
_IRREVERSIBLE = (-1.586134342, -0.052980118, 0.882911075, 0.443506852)
_REVERSIBLE = (-0.5, 0.25)


@kernel
def _lift(plane: np.ndarray, box: tuple[int, int, int, int], stride: int, first: int, weight: float, axis: int) -> None:
    """Add `weight` times both neighbours to every second sample, from `first` on, mirroring at the ends."""
    top, left, rows, columns = box
    if axis == 0 and rows > 1:
        for i in range(first, rows, 2):
            y = top + i * stride
            above, below = y - stride if i else y + stride, y + stride if i + 1 < rows else y - stride
            for j in range(columns):
                x = np.uint64(left + j * stride)
                plane[y, x] += weight * (plane[above, x] + plane[below, x])
    elif axis == 1 and columns > 1:
        for y in range(top, top + rows * stride, stride):
            for j in range(first, columns, 2):
                at = left + j * stride
                before, after = (at - stride if j else at + stride, at + stride if j + 1 < columns else at - stride)
                plane[y, np.uint64(at)] += weight * (plane[y, np.uint64(before)] + plane[y, np.uint64(after)])


@functools.cache
def _synthesis_norms(reversible: bool, levels: int) -> np.ndarray:
    """[level - 1, 0 for low-pass or 1 for high-pass]: the length of a coefficient's basis function."""
    norms = np.empty((levels, 2), np.float32)
    for level, high in itertools.product(range(levels), (0, 1)):
        line = np.zeros((1, 32 << level), np.float32)
        line[0, (16 + high) << level] = 1
        Wavelet(reversible, level + 1).lift(line, inverse=True)
        norms[level, high] = np.linalg.norm(line)
    return norms


@dataclass(frozen=True)
class Wavelet:
    """A transform of a window at `origin` on the codestream's grid, cut into tiles at the given lines."""

    reversible: bool
    levels: int
    origin: tuple[int, int] = (0, 0)
    cuts: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())  # relative to the window

    def tiles(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
        spans = [itertools.pairwise((0, *cuts, side)) for cuts, side in zip(self.cuts, shape, strict=True)]
        return ((slice(*rows), slice(*columns)) for rows, columns in itertools.product(*spans))

    def lift(self, plane: np.ndarray, *, inverse: bool) -> None:
        weights = _REVERSIBLE if self.reversible else _IRREVERSIBLE
        steps = list(itertools.product(range(self.levels), (0, 1), enumerate(weights)))
        for tile in self.tiles(plane.shape):
            for level, axis, (number, weight) in reversed(steps) if inverse else steps:
                stride = 1 << level
                starts = [span.start + -(span.start + at) % stride for span, at in zip(tile, self.origin, strict=True)]
                counts = [len(range(start, span.stop, stride)) for start, span in zip(starts, tile, strict=True)]
                first = ((starts[axis] + self.origin[axis]) // stride + number + 1) % 2
                _lift(plane, (*starts, *counts), stride, first, np.float32(-weight if inverse else weight), axis)

    def spread(self, by_band: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A value for each position, from [level - 1, high-pass down, high-pass across]."""
        period = 1 << self.levels
        pattern = np.empty((period, period), np.float32)
        for level in range(self.levels):
            for down, across in itertools.product((0, 1), repeat=2):
                pattern[down << level :: 2 << level, across << level :: 2 << level] = by_band[level, down, across]
        pattern = np.roll(pattern, (-self.origin[0], -self.origin[1]), (0, 1))
        return np.tile(pattern, (-(-shape[0] // period), -(-shape[1] // period)))[: shape[0], : shape[1]]

    def _norms(self, shape: tuple[int, ...]) -> np.ndarray:
        norms = _synthesis_norms(self.reversible, self.levels)
        return self.spread(norms[:, :, None] * norms[:, None, :], shape)

    def forward(self, plane: np.ndarray) -> np.ndarray:
        coefficients = np.array(plane, np.float32, order="C")
        self.lift(coefficients, inverse=False)
        coefficients *= self._norms(plane.shape)
        return coefficients

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        plane = np.ascontiguousarray(coefficients / self._norms(coefficients.shape), np.float32)
        self.lift(plane, inverse=True)
        return plane
