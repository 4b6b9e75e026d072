"""BM3D's block matching: the 16 nearest 8x8 blocks to every reference block.

References stand on grids of step 4, so a block is four 4x4 cells and each cell's distance serves four
blocks. The lanes of a vector are neighbouring references, which makes keeping the best 16 branch-free.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..kernels.filters import fit_to
from ..kernels.jit import inlined, kernel
from ..kernels.octets import Octet, store_octet
from ..kernels.simd import (
    LANES,
    Vector,
    aligned_zeros,
    higher_key,
    highest,
    load,
    lower_key,
    next_lanes,
    splat,
    store,
    tag,
    where_less,
)

GROUP = 16
STEP = 4
STRIP = LANES - 1  # references per vector: 16 cells make 15 blocks
OFFSET_MASK = 2047  # the low bits of a distance carry the number of its offset
_FAR = 3e38
# The work that an 8x8 block of the image gets: no reference, one in four with near matches only, or all.
NO_WORK, LIGHT_WORK, FULL_WORK = range(3)
_NEAR_OFFSETS = 21


@dataclass(frozen=True)
class Search:
    """Where references stand and how far their matches may lie."""

    radius: int
    grids: tuple[tuple[int, int], ...] = ((0, 0),)  # the (y, x) shift of each grid, from 0 to 3

    @property
    def margin(self) -> int:
        return self.radius + STEP

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """(dy, dx) within a disc, nearest first: ties then go to the reference itself."""
        span = range(-self.radius, self.radius + 1)
        disc = [(dy, dx) for dy in span for dx in span if dy * dy + dx * dx <= self.radius * (self.radius + 1)]
        if not GROUP <= len(disc) <= OFFSET_MASK:
            raise ValueError(f"a search radius of {self.radius} is outside 2 to 25")
        return np.array(sorted(disc, key=lambda offset: offset[0] ** 2 + offset[1] ** 2), np.int64)

    def pad(self, image: np.ndarray) -> np.ndarray:
        """Mirror the borders so that every candidate exists and rows are whole vectors."""
        after = self.margin + 2 * STEP
        width = self.margin + image.shape[1] + after
        padding = (self.margin, after), (self.margin, after + -width % LANES)
        return np.pad(np.ascontiguousarray(image, np.float32), padding, mode="symmetric")


@dataclass(frozen=True)
class Matches:
    search: Search
    corners: np.ndarray  # (row, 2): the first reference of each row, in the padded image, top to bottom
    columns: int
    keys: np.ndarray  # (row, strip, rank, lane) int32
    tries: np.ndarray  # (row, column): among how many offsets a reference chose; 0 if it is not in use


@inlined
def _squares(cells: np.ndarray, at: int, stride: int, a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    a, b = a - load(cells, at), b - load(cells, at + stride)
    c, d = c - load(cells, at + 2 * stride), d - load(cells, at + 3 * stride)
    return a * a + b * b + c * c + d * d


@inlined
def _column(cells: np.ndarray, at: int, stride: int) -> tuple[Vector, Vector, Vector, Vector]:
    return (load(cells, at), load(cells, at + stride), load(cells, at + 2 * stride), load(cells, at + 3 * stride))


@inlined
def _insert(best: Octet, below: Vector, key: Vector) -> Octet:
    """Eight ranks of a sorted list after inserting `key`; `below` is the rank before them."""
    return (
        lower_key(best[0], higher_key(below, key)),
        lower_key(best[1], higher_key(best[0], key)),
        lower_key(best[2], higher_key(best[1], key)),
        lower_key(best[3], higher_key(best[2], key)),
        lower_key(best[4], higher_key(best[3], key)),
        lower_key(best[5], higher_key(best[4], key)),
        lower_key(best[6], higher_key(best[5], key)),
        lower_key(best[7], higher_key(best[6], key)),
    )


@kernel
def _deal_columns(padded: np.ndarray, cells: np.ndarray) -> None:
    for y in range(padded.shape[0]):
        for cell in range(padded.shape[1] // STEP):
            for phase in range(STEP):
                cells[y, phase, cell] = padded[y, np.uint64(STEP * cell + phase)]


@kernel
def _match_grid(
    cells: np.ndarray, top: int, starts: np.ndarray, tries: np.ndarray, scratch: np.ndarray, keys: np.ndarray, grid: int
) -> None:
    stride = cells.shape[1] * cells.shape[2]
    rows, grids, strips = keys.shape[:3]
    candidates = len(starts) * LANES  # scratch holds the upper half of each distance, then the keys
    for strip in range(strips):
        for row in range(rows + 1):
            # A row of cells ends the references above it and begins those below.
            ending = load(tries, max(row - 1, 0) * tries.shape[1] + strip * STRIP)
            beginning = load(tries, min(row, rows - 1) * tries.shape[1] + strip * STRIP)
            at = (top + STEP * row) * stride + strip * STRIP
            c0, c1 = _column(cells, at + starts[0, 0], stride), _column(cells, at + starts[0, 1], stride)
            c2, c3 = _column(cells, at + starts[0, 2], stride), _column(cells, at + starts[0, 3], stride)
            for i in range(int(highest(higher_key(ending, beginning)))):
                left = _squares(cells, at + starts[i, 0], stride, *c0)
                left = left + _squares(cells, at + starts[i, 1], stride, *c1)
                right = _squares(cells, at + starts[i, 2], stride, *c2)
                cell = left + (right + _squares(cells, at + starts[i, 3], stride, *c3))
                half = cell + next_lanes(cell, cell)
                store(scratch, candidates + i * LANES, tag(half + load(scratch, i * LANES), OFFSET_MASK, i))
                store(scratch, i * LANES, half)
            if row == 0:
                continue
            far = splat(_FAR)
            first = second = (far, far, far, far, far, far, far, far)
            for i in range(int(highest(ending))):
                key = where_less(i, ending, load(scratch, candidates + i * LANES), far)
                first, second = _insert(first, key, key), _insert(second, first[7], key)
            out = (((row - 1) * grids + grid) * strips + strip) * GROUP * LANES
            store_octet(keys, out, LANES, first)
            store_octet(keys, out + 8 * LANES, LANES, second)


def _tries(search: Search, work: np.ndarray | None, rows: int, columns: int) -> np.ndarray:
    tries = np.zeros((rows, columns + LANES), np.float32)
    if work is None:
        tries[:, :columns] = len(search.offsets)
    else:
        work = fit_to(work.repeat(2, 0).repeat(2, 1), (rows, columns))
        tries[::2, :columns:2] = _NEAR_OFFSETS * (work[::2, ::2] == LIGHT_WORK)
        tries[:, :columns][work == FULL_WORK] = len(search.offsets)
    return tries


def find_matches(image: np.ndarray, search: Search, work: np.ndarray | None = None) -> Matches:
    """Match blocks of a finite 2-D image by squared distance. `work` tells what each 8x8 block gets."""
    padded = search.pad(image)
    rows, columns = (-(-side // STEP) + 1 for side in image.shape)
    strips = -(-columns // STRIP)
    # Column x is stored at [x % 4, x // 4], so the same pixel of neighbouring cells is contiguous.
    cells = np.zeros((padded.shape[0], STEP, padded.shape[1] // STEP + LANES + 1), np.float32)
    _deal_columns(padded, cells)

    grids = np.array(sorted(search.grids)) + search.radius
    keys = np.empty((rows, len(grids), strips, GROUP, LANES), np.float32)
    scratch = aligned_zeros(2 * len(search.offsets) * LANES)
    tries = _tries(search, work, rows, columns)
    for grid, (top, left) in enumerate(grids.tolist()):
        x = left + search.offsets[:, 1:] + np.arange(STEP)
        starts = (search.offsets[:, :1] * STEP + x % STEP) * cells.shape[2] + x // STEP
        _match_grid(cells, top, starts, tries, scratch, keys, grid)
    corners = (grids + np.arange(rows)[:, None, None] * (STEP, 0)).reshape(-1, 2)
    return Matches(search, corners, columns, keys.view(np.int32).reshape(-1, strips, GROUP, LANES), tries)
