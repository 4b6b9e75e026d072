"""BM3D's block matching: the 16 nearest 8x8 blocks to every reference block.

References stand on grids of step 4, so a block is four 4x4 cells and each cell's distance serves four
blocks. The lanes of a vector are neighbouring references, which makes keeping the best 16 branch-free.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.filters import fit_to
from ..kernels.jit import inlined, kernel
from ..kernels.octets import store_octet
from ..kernels.ranking import FAR, lowest_sixteen
from ..kernels.simd import (
    LANES,
    REGISTER,
    Vector,
    add_pair_products,
    aligned_zeros,
    from_whole,
    higher_key,
    highest,
    load,
    splat,
    store,
    subtract_pairs,
    tag,
    where_less,
)

GROUP = 16
STEP = 4
STRIP = LANES - 1  # references per vector: 16 cells make 15 blocks
OFFSET_MASK = 2047  # the low bits of a distance carry the number of its offset
# The work that an 8x8 block of the image gets: no reference, one with near matches only, or all.
NO_WORK, LIGHT_WORK, FULL_WORK = range(3)
_NEAR_OFFSETS = 21
# Sparse matching is in 16-bit numbers. Between these levels, the squared distance of two cells fits 31 bits.
_DARKEST, _BRIGHTEST, _PARTS_OF_A_LEVEL = np.float32(-128), np.float32(384), np.float32(31)

Four = tuple[Vector, Vector, Vector, Vector]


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
class Work:
    blocks: np.ndarray  # what each 8x8 block gets
    is_sparse: bool = False  # half of the references, on a chessboard, are matched by half of their pixels


_EVERYWHERE = Work(np.full((1, 1), FULL_WORK))


@dataclass(frozen=True)
class Matches:
    search: Search
    corners: np.ndarray  # (row, 2): the first reference of each row, in the padded image, top to bottom
    columns: int
    keys: np.ndarray  # (row, strip, rank, lane) int32
    tries: np.ndarray  # (row, column): among how many offsets a reference chose; 0 if it is not in use


@inlined
def _column(cells: np.ndarray, at: int, stride: int) -> Four:
    return load(cells, at), load(cells, at + stride), load(cells, at + 2 * stride), load(cells, at + 3 * stride)


@inlined
def _squares(first: Four, second: Four) -> Vector:
    a, b, c, d = first[0] - second[0], first[1] - second[1], first[2] - second[2], first[3] - second[3]
    return a * a + b * b + c * c + d * d


@kernel
def _deal_columns(padded: np.ndarray, cells: np.ndarray) -> None:
    for y in range(padded.shape[0]):
        for cell in range(padded.shape[1] // STEP):
            for phase in range(STEP):
                cells[y, phase, cell] = padded[y, np.uint64(STEP * cell + phase)]


@inlined
def _whole(level: Any) -> Any:
    return np.int32(min(max(level, _DARKEST), _BRIGHTEST) * _PARTS_OF_A_LEVEL)


@kernel
def _deal_diagonals(padded: np.ndarray, cells: np.ndarray) -> None:
    """Each element becomes a pair of whole numbers: its pixel, and the one below and to the right."""
    for y in range(padded.shape[0] - 1):
        for cell in range(padded.shape[1] // STEP - 1):
            for phase in range(STEP):
                x = np.uint64(STEP * cell + phase)
                cells[y, phase, cell] = _whole(padded[y, x]) & 0xFFFF | _whole(padded[y + 1, x + np.uint64(1)]) << 16


@inlined
def _diagonals(cells: np.ndarray, at: int, stride: int, starts: np.ndarray, i: int) -> Four:
    """Every second pixel of a cell, in pairs."""
    left, right = at + starts[i, 0], at + starts[i, 2]
    return load(cells, left), load(cells, right), load(cells, left + 2 * stride), load(cells, right + 2 * stride)


@inlined
def _whole_squares(first: Four, second: Four) -> Vector:
    a, b = subtract_pairs(first[0], second[0]), subtract_pairs(first[1], second[1])
    c, d = subtract_pairs(first[2], second[2]), subtract_pairs(first[3], second[3])
    upper = add_pair_products(add_pair_products(splat(0.0), a, a), b, b)
    return from_whole(add_pair_products(add_pair_products(upper, c, c), d, d))


@inlined
def _compare(
    cells: np.ndarray, at: int, starts: np.ndarray, count: int, is_sparse: bool, scratch: np.ndarray, out: int
) -> None:
    """A row of cells with those at the first `count` offsets; by half of their pixels if `is_sparse`."""
    stride = cells.shape[1] * cells.shape[2]
    if is_sparse:
        own = _diagonals(cells, at, stride, starts, 0)
        for i in range(count):
            store(scratch, out + i * LANES, _whole_squares(own, _diagonals(cells, at, stride, starts, i)))
    else:
        c0, c1 = _column(cells, at + starts[0, 0], stride), _column(cells, at + starts[0, 1], stride)
        c2, c3 = _column(cells, at + starts[0, 2], stride), _column(cells, at + starts[0, 3], stride)
        for i in range(count):
            left = _squares(c0, _column(cells, at + starts[i, 0], stride))
            left = left + _squares(c1, _column(cells, at + starts[i, 1], stride))
            right = _squares(c2, _column(cells, at + starts[i, 2], stride))
            store(scratch, out + i * LANES, left + (right + _squares(c3, _column(cells, at + starts[i, 3], stride))))


@inlined
def _half_block(scratch: np.ndarray, at: int) -> Vector:
    return load(scratch, at) + load(scratch, at + 1)


@inlined
def _make_keys(scratch: np.ndarray, rows: tuple[int, int, int], upper: Vector, lower: Vector) -> int:
    """From the distances of three rows of cells, and the tries of the references between them. Returns the count."""
    tries = higher_key(upper, lower)
    count, number = int(highest(tries)), splat(0.0)
    for i in range(count):
        at = i * LANES
        outer = where_less(0.0, upper, _half_block(scratch, rows[0] + at), _half_block(scratch, rows[2] + at))
        key = tag(outer + _half_block(scratch, rows[1] + at), OFFSET_MASK, i)
        store(scratch, at, where_less(number, tries, key, FAR))
        number = number + 1
    for i in range(count, count + 7):
        store(scratch, i * LANES, splat(FAR))
    return count


@kernel
def _match_grid(
    cells: np.ndarray,
    top: int,
    starts: np.ndarray,
    tries: np.ndarray,
    is_sparse: bool,
    scratch: np.ndarray,
    keys: np.ndarray,
    grid: int,
) -> None:
    """Sparse references stand on a chessboard, so two rows of them share their vectors of keys.

    `scratch` has four rows: for the keys, and for the distances of the last three rows of cells.
    """
    rows, grids, strips = keys.shape[:3]
    pitch, together = scratch.shape[1], 2 if is_sparse else 1
    for strip in range(strips):
        for row in range(rows + 1):
            # A row of cells ends the references above it and begins those below.
            ending = load(tries, max(row - 1, 0) * tries.shape[1] + strip * STRIP)
            beginning = load(tries, min(row, rows - 1) * tries.shape[1] + strip * STRIP)
            at, count = (top + STEP * row) * cells.shape[1] * cells.shape[2], highest(higher_key(ending, beginning))
            _compare(cells, at + strip * STRIP, starts, int(count), is_sparse, scratch, (1 + row % 3) * pitch)
            if row == 0 or (row % together and row < rows):
                continue
            first = (row - 1) // together * together
            places = (1 + first % 3) * pitch, (1 + (first + 1) % 3) * pitch, (1 + row % 3) * pitch
            ranked = _make_keys(scratch, places, load(tries, first * tries.shape[1] + strip * STRIP), ending)
            for part in range(0, LANES, REGISTER):
                best, others = lowest_sixteen(scratch, part, ranked)
                for each in range(first, row):
                    out = ((each * grids + grid) * strips + strip) * GROUP * LANES + part
                    store_octet(keys, out, LANES, best)
                    store_octet(keys, out + 8 * LANES, LANES, others)


def _tries(search: Search, work: Work, rows: int, columns: int) -> np.ndarray:
    tries = np.zeros((rows, columns + LANES), np.float32)
    for y, x in ((0, 0), (1, 1)) if work.is_sparse else np.ndindex(2, 2):
        references, near = tries[y::2, x:columns:2], 0 if y or x else _NEAR_OFFSETS
        references[...] = np.array([0, near, len(search.offsets)])[fit_to(work.blocks, references.shape)]
    return tries


def find_matches(image: np.ndarray, search: Search, work: Work | None = None) -> Matches:
    """Match blocks of a finite 2-D image by squared distance. Without `work`, every block gets all of it."""
    work = work or _EVERYWHERE
    padded = search.pad(image)
    rows, columns = (-(-side // STEP) + 1 for side in image.shape)
    strips = -(-columns // STRIP)
    # Column x is stored at [x % 4, x // 4], so the same pixel of neighbouring cells is contiguous.
    cells = np.zeros((padded.shape[0], STEP, padded.shape[1] // STEP + LANES + 1), np.float32)
    if work.is_sparse:
        _deal_diagonals(padded, cells.view(np.int32))
    else:
        _deal_columns(padded, cells)

    grids = np.array(sorted(search.grids)) + search.radius
    keys = np.empty((rows, len(grids), strips, GROUP, LANES), np.float32)
    scratch = aligned_zeros(4 * (len(search.offsets) + 7) * LANES).reshape(4, -1)
    tries = _tries(search, work, rows, columns)
    for grid, (top, left) in enumerate(grids.tolist()):
        x = left + search.offsets[:, 1:] + np.arange(STEP)
        starts = (search.offsets[:, :1] * STEP + x % STEP) * cells.shape[2] + x // STEP
        _match_grid(cells, top, starts, tries, work.is_sparse, scratch, keys, grid)
    corners = (grids + np.arange(rows)[:, None, None] * (STEP, 0)).reshape(-1, 2)
    return Matches(search, corners, columns, keys.view(np.int32).reshape(-1, strips, GROUP, LANES), tries)
