"""Measure local detail, by which blank and plain areas get less work.

It depends only on the decoded samples nearby, on a grid that is fixed to the image, so tiles agree.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..denoisers.native import FULL_WORK, LIGHT_WORK, NO_WORK, Work
from ..denoisers.network import CELL
from ..kernels.filters import correlate, enlarge, fit_to, shrink
from ..kernels.jit import kernel
from ..kernels.simd import HALF, load_halves, splat, total
from .options import SolverOptions, Thrift

_BLOCK = 8
_BLOCKS_IN_A_CELL = CELL // _BLOCK, CELL // _BLOCK
_CHROMA_WEIGHT = 4  # an edge in chroma repays as much work as one in luma of four times its height
# Blank background: within two blocks there is no more detail than faint noise, and no band to be seen.
_EMPTY_REACH, _EMPTY_DETAIL, _EMPTY_RANGE = 2, 2.0, 1.5
_FULL_DETAIL, _FULL_CHROMA_DETAIL = 2.0, 0.5  # from which BM3D does all its work
_USUAL_DETAIL, _FAINT_DETAIL, _BY_SURROUNDINGS = 20, 4, 0.6
_GREY_SALIENCE = 1.7  # a grey image has no chroma to pay for, and none that adds to its detail


@kernel
def _measure(plane: np.ndarray, means: np.ndarray, energies: np.ndarray) -> None:
    """Fill in `_blocks` from a plane with one more row and column. A vector holds a row of a block twice."""
    width = plane.shape[1]
    for row in range(means.shape[0]):
        for column in range(means.shape[1]):
            values = squares = splat(0.0)
            for y in range(_BLOCK * row, _BLOCK * (row + 1)):
                at = y * width + HALF * column
                here = load_halves(plane, at, at)
                steps = load_halves(plane, at + 1, at + width) - here
                values, squares = values + here, squares + steps * steps
            means[row, column], energies[row, column] = total(values) / 128, total(squares) / 64


def greatest_within(values: np.ndarray, reach: int) -> np.ndarray:
    """Apply a square maximum filter."""
    padded = np.pad(values, reach, mode="edge")
    for axis in (0, 1):
        padded = np.maximum.reduce(list(np.moveaxis(sliding_window_view(padded, 2 * reach + 1, axis), 2, 0)))
    return padded


def _blocks(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the mean squared gradient of each 8x8 block."""
    rows, columns = (-(-side // _BLOCK) for side in plane.shape)
    means, energies = np.empty((2, rows, columns), np.float32)
    padded = fit_to(plane, (_BLOCK * rows + 1, _BLOCK * columns + 1))
    _measure(np.ascontiguousarray(padded, np.float32), means, energies)
    return means, energies


def _is_empty(means: np.ndarray, energies: np.ndarray) -> np.ndarray:
    spread = greatest_within(means, _EMPTY_REACH) + greatest_within(-means, _EMPTY_REACH)
    return (spread < _EMPTY_RANGE) & (greatest_within(energies, _EMPTY_REACH) < _EMPTY_DETAIL**2)


def denoiser_work(plane: np.ndarray, options: SolverOptions, *, is_chroma: bool) -> Work | None:
    """Return how much work BM3D does in each 8x8 block of a decoded plane, or None outside the fast mode."""
    if not options.thrift:
        return None
    means, energies = _blocks(plane)
    is_busy = energies > (_FULL_CHROMA_DETAIL if is_chroma else _FULL_DETAIL) ** 2
    blocks = np.select([_is_empty(means, energies), is_busy], [NO_WORK, FULL_WORK], LIGHT_WORK)
    return Work(blocks, options.thrift is Thrift.SPARSE)


class Cells:
    """An image's cells of 16x16 pixels, from its decoded luma and any chroma at full size."""

    def __init__(self, decoded: Sequence[np.ndarray]) -> None:
        self._blocks = [_blocks(each) for each in decoded]

    @cached_property
    def detail(self) -> np.ndarray:
        """The root of the mean squared gradient, in grey levels."""
        luma, *chroma = (energies for _, energies in self._blocks)
        return np.sqrt(shrink(luma + _CHROMA_WEIGHT**2 * sum(chroma), _BLOCKS_IN_A_CELL))

    @cached_property
    def salience(self) -> np.ndarray:
        """The detail score. It is higher among plain cells than among busy ones: an edge repays more than a lawn."""
        mean = np.full(3, 1 / 3)
        around = correlate(self.detail, mean, mean)
        weight = _GREY_SALIENCE if len(self._blocks) == 1 else 1
        return weight * self.detail * ((_USUAL_DETAIL + _FAINT_DETAIL) / (around + _FAINT_DETAIL)) ** _BY_SURROUNDINGS

    @cached_property
    def is_empty(self) -> np.ndarray:
        blocks = np.all([_is_empty(*each) for each in self._blocks], axis=0)
        return shrink(blocks.astype(np.float32), _BLOCKS_IN_A_CELL) == 1

    def shares(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return each pixel's share of its restoration, which fades to 0 at a blank cell and so leaves no seam."""
        if not self.is_empty.any():
            return np.ones(shape, np.float32)
        ramps = enlarge(np.where(self.is_empty, -1, 1).astype(np.float32), (CELL, CELL))
        return np.clip(fit_to(ramps, shape), 0, 1)
