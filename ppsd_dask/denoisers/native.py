"""BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007): block matching, the collaborative filter, and their two stages.

Matching finds the 16 nearest 8x8 blocks to every reference block. References stand on grids of step 4, so a block is
four 4x4 cells and each cell's distance serves four blocks. The lanes of a vector are neighbouring references, which
makes keeping the best 16 branch-free.

The filter transforms each group, shrinks it, and averages the blocks back. The vertical half of the 2-D DCT is done
once per pixel, into a ring of rows, and undone once per pixel after aggregation. A block is then 64 contiguous floats,
and a group needs only butterflies between whole vectors. Blocks k and k + 8 of a group share a vector.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.filters import fit_to
from ..kernels.jit import inlined, kernel
from ..kernels.octets import (
    Octet,
    add_blocks,
    dct,
    inverse_dct,
    load_blocks,
    load_octet,
    multiply,
    store_blocks,
    store_octet,
    transpose,
)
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
    load_register,
    middle_lanes,
    splat,
    splat_register,
    store,
    subtract_pairs,
    tag,
    total,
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


_WINDOW = np.kaiser(8, 2.0).astype(np.float32)
_SIGNS = np.repeat(np.array([1, -1], np.float32), 8)
_OCTET = 8 * LANES
# In the scratch space, the group's spectrum is followed by the pilot's, and by the means of the halves of each.
_PILOT, _MEANS, _PILOT_MEANS = 8 * _OCTET, 16 * _OCTET, 17 * _OCTET


def _bior15() -> np.ndarray:
    """Three periodic levels of the biorthogonal 1.5 wavelet as a matrix with unit rows."""
    smoothing = np.array([3, -3, -22, 22, 128, 128, 22, -22, -3, 3])
    coarse, details = np.eye(8), np.empty((0, 8))
    while len(coarse) > 1:
        details = np.vstack([coarse[::2] - coarse[1::2], details])
        coarse = np.einsum("t,tij->ij", smoothing, [np.roll(coarse, 4 - tap, axis=0)[::2] for tap in range(10)])
    rows = np.vstack([coarse, details])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


_WAVELET = _bior15().astype(np.float32)
_INVERSE_WAVELET = np.linalg.inv(_bior15()).astype(np.float32)


@inlined
def _analyse(v: Octet, wavelet: bool) -> Octet:
    return multiply(_WAVELET, v) if wavelet else dct(v)


@inlined
def _synthesise(v: Octet, wavelet: bool) -> Octet:
    return multiply(_INVERSE_WAVELET, v) if wavelet else inverse_dct(v)


@inlined
def _mix_halves(v: Vector) -> Vector:
    return v * load(_SIGNS, 0) + middle_lanes(v, v)


@inlined
def _haar(v: Octet) -> Octet:
    """All but the last butterfly, which is between the halves of the first vector."""
    a, b, c, d = v[0] + v[1], v[2] + v[3], v[4] + v[5], v[6] + v[7]
    left, right = a + b, c + d
    return left + right, left - right, a - b, c - d, v[0] - v[1], v[2] - v[3], v[4] - v[5], v[6] - v[7]


@inlined
def _gain(pilot: Vector, noise: Vector, wiener: bool) -> Vector:
    power = pilot * pilot
    return power / (power + noise) if wiener else where_less(power, noise, 0.0, 1.0)


@inlined
def _shrink_details(scratch: np.ndarray, at: int, noise: np.ndarray, level: float, wiener: bool) -> Vector:
    """One horizontal frequency of the group, whose means are set aside. Returns how much noise passed."""
    h = _haar(load_octet(scratch, at, _OCTET))
    pilot = _haar(load_octet(scratch, _PILOT + at, _OCTET)) if wiener else h
    store(scratch, _MEANS + at, h[0])
    store(scratch, _PILOT_MEANS + at, pilot[0])
    variance = load_register(noise, _OCTET + at) * level
    g1 = _gain(pilot[1], variance * 8, wiener)
    g2, g3 = _gain(pilot[2], variance * 4, wiener), _gain(pilot[3], variance * 4, wiener)
    top, p, q = h[1] * g1 * 0.125, h[2] * g2 * 0.25, h[3] * g3 * 0.25
    a, b, c, d = top + p, top - p, q - top, (0 - top) - q
    g4, g5 = _gain(pilot[4], variance * 2, wiener), _gain(pilot[5], variance * 2, wiener)
    g6, g7 = _gain(pilot[6], variance * 2, wiener), _gain(pilot[7], variance * 2, wiener)
    e, f, g, k = h[4] * g4 * 0.5, h[5] * g5 * 0.5, h[6] * g6 * 0.5, h[7] * g7 * 0.5
    store_octet(scratch, at, _OCTET, (a + e, a - e, b + f, b - f, c + g, c - g, d + k, d - k))
    return (g1 * g1 + g2 * g2 + g3 * g3) + (g4 * g4 + g5 * g5 + g6 * g6 + g7 * g7)


@inlined
def _shrink(scratch: np.ndarray, noise: np.ndarray, level: float, wiener: bool) -> float:
    """Filter the group in `scratch` in place, and return how much noise passed. Each block then lacks its mean."""
    details, means = splat_register(0.0), splat(0.0)
    for at in range(0, _OCTET, REGISTER):
        details = details + _shrink_details(scratch, at, noise, level, wiener)
    for at in range(0, _OCTET, LANES):
        gain = _gain(_mix_halves(load(scratch, _PILOT_MEANS + at)), load(noise, at) * level, wiener)
        store(scratch, _MEANS + at, _mix_halves(_mix_halves(load(scratch, _MEANS + at)) * gain * 0.0625))
        means = means + gain * gain
    return total(details) + total(means)


@inlined
def _sum(a: Octet, b: Octet) -> Octet:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6], a[7] + b[7]


@inlined
def _gather(ring: np.ndarray, places: np.ndarray, scratch: np.ndarray, start: int, wavelet: bool) -> None:
    for part in range(0, LANES, REGISTER):
        for k in range(8):
            blocks = load_blocks(ring, 8 * places[part + k], 8 * places[k + 8], 8)
            store_octet(scratch, start + k * _OCTET + part, LANES, _analyse(blocks, wavelet))


@inlined
def _scatter(scratch: np.ndarray, places: np.ndarray, window: np.ndarray, ring: np.ndarray, wavelet: bool) -> None:
    for part in range(0, LANES, REGISTER):
        for k in range(8):
            blocks = _sum(load_octet(scratch, k * _OCTET + part, LANES), load_octet(scratch, _MEANS + part, LANES))
            add_blocks(ring, 8 * places[part + k], 8 * places[k + 8], _synthesise(blocks, wavelet), window)


@inlined
def _enter_row(image: np.ndarray, y: int, ring: np.ndarray, slot: int, wavelet: bool) -> None:
    width = image.shape[1]
    for x in range(0, width, REGISTER):
        at = 8 * (slot + x)
        store_blocks(ring, at, at + 64, 8, transpose(_analyse(load_octet(image, y * width + x, width), wavelet)))


@inlined
def _leave_row(ring: np.ndarray, weights: np.ndarray, slot: int, y: int, sums: np.ndarray, wavelet: bool) -> None:
    """Add the blocks whose top is row `y` to the weighted sum and the sum of weights, and clear their slot.

    `sums` is a ring of eight rows, in which the last of these takes the place of row y - 1.
    """
    width, zero = sums.shape[2], splat_register(0.0)
    for x in range(0, width, REGISTER):
        at = 8 * (slot + x)
        rows = _synthesise(transpose(load_blocks(ring, at, at + 64, 8)), wavelet)
        store_octet(ring, at, REGISTER, (zero, zero, zero, zero, zero, zero, zero, zero))
        weight = zero
        for j in range(8):
            weight = weight + load_register(weights, LANES + slot + x - j) * _WINDOW[j]
        for i in range(8):
            at = ((y + i) & 7) * 2 * width + x
            store(sums, at, rows[i] * _WINDOW[i] + (load_register(sums, at) if i < 7 else zero))
            store(sums, at + width, weight * _WINDOW[i] + (load_register(sums, at + width) if i < 7 else zero))
    for x in range(0, width, REGISTER):
        store(weights, LANES + slot + x, zero)


@inlined
def _finish_row(sums: np.ndarray, noisy: np.ndarray, y: int, margin: int, out: np.ndarray) -> None:
    """Row `y` of the padded image. Its last vector spills into the next row of `out`, or into spare room."""
    (height, width), pitch = out.shape, sums.shape[2]
    for x in range(0, width if margin <= y < margin + height else 0, LANES):
        at = (y & 7) * 2 * pitch + margin + x
        weight, own = load(sums, at + pitch), load(noisy, y * noisy.shape[1] + margin + x)
        store(out, (y - margin) * width + x, where_less(0.0, weight, load(sums, at) / weight, own))


@kernel
def _sweep(
    images: tuple[np.ndarray, np.ndarray],
    wiener: bool,
    wavelet: bool,
    noise: np.ndarray,
    levels: np.ndarray,
    matches: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int, int],
    rings: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    noisy, pilot = images
    keys, corners, tries, offsets, columns, radius = matches
    noisy_ring, pilot_ring, sum_ring, weight_ring = rings
    slots, shifts, places, scratch, window = work
    entered, left, margin = 0, 0, radius + STEP
    for row in range(len(corners)):
        y, grid_row = corners[row, 0], row * len(tries) // len(corners)
        while left < y - radius:
            _leave_row(sum_ring, weight_ring, slots[left], left, sums, wavelet)
            _finish_row(sums, noisy, left, margin, out)
            left += 1
        while entered <= y + radius:
            _enter_row(noisy, entered, noisy_ring, slots[entered], wavelet)
            if wiener:
                _enter_row(pilot, entered, pilot_ring, slots[entered], wavelet)
            entered += 1
        for i in range(len(offsets)):
            shifts[i] = slots[y + offsets[i, 0]] + offsets[i, 1]
        level_row = min((y - radius) // 8, levels.shape[0] - 1)
        for column in range(columns):
            if tries[grid_row, column] == 0:
                continue
            x = corners[row, 1] + STEP * column
            strip, lane = divmod(np.uint64(column), np.uint64(STRIP))
            for k in range(GROUP):
                places[k] = shifts[np.uint64(keys[row, strip, k, lane] & OFFSET_MASK)] + x
            _gather(noisy_ring, places, scratch, 0, wavelet)
            if wiener:
                _gather(pilot_ring, places, scratch, _PILOT, wavelet)
            level = levels[level_row, min((x - radius) // 8, levels.shape[1] - 1)]
            weight = np.float32(1) / (level * max(_shrink(scratch, noise, level, wiener), np.float32(1)))
            for i in range(8):
                window[i] = _WINDOW[i] * weight
            _scatter(scratch, places, window, sum_ring, wavelet)
            for k in range(GROUP):
                weight_ring[np.uint64(LANES + places[k])] += weight
    for y in range(left, margin + len(out)):
        _leave_row(sum_ring, weight_ring, slots[y], y, sums, wavelet)
        _finish_row(sums, noisy, y, margin, out)


def _noise_table(sigma: float | np.ndarray, shared: float) -> np.ndarray:
    """Variances as the kernel meets them: [means or details, horizontal frequency, half, vertical frequency].

    The Haar butterflies are not normalised, and each doubles a variance. For details, the kernel sees to that.
    """
    variance = np.broadcast_to(np.square(sigma), (8, 8))
    table = np.einsum("vu,hk->hukv", variance, [[GROUP * shared**2, GROUP], [1, 1]])
    table[0, 0, 0, 0] = 0  # a group's brightness is never shrunk
    return np.clip(table, 1e-12, 1e30).astype(np.float32).ravel()


def filter_groups(
    noisy: np.ndarray,
    matches: Matches,
    sigma: float | np.ndarray,
    *,
    pilot: np.ndarray | None = None,
    wavelet: bool = False,
    shared: float = 1.0,
    levels: np.ndarray | None = None,
) -> np.ndarray:
    """One BM3D stage: a Wiener filter given a `pilot`, else a hard threshold at `sigma`.

    `sigma` is one number or one per 8x8 DCT frequency. `shared` scales it for what all blocks of a group have
    in common, and `levels` scales it for each 8x8 block of the image. `wavelet` takes bior1.5 for the DCT.
    Pixels that no group covers stay as they are.
    """
    search = matches.search
    padded = search.pad(noisy)
    height, width = padded.shape
    depth, pitch = 2 * search.radius + 1, width + 10  # a ragged pitch spreads the rows over the cache's sets
    rings = (*(aligned_zeros(8 * depth * pitch) for _ in range(3)), aligned_zeros(depth * pitch + LANES))
    work = (
        np.arange(height, dtype=np.int64) % depth * pitch,
        np.empty(len(search.offsets), np.int64),
        np.empty(GROUP, np.int64),
        aligned_zeros(_PILOT_MEANS + _OCTET),
        np.empty(8, np.float32),
    )
    sums = aligned_zeros(16 * width + LANES)[:-LANES].reshape(8, 2, width)
    out = np.empty(noisy.size + LANES, np.float32)[:-LANES].reshape(noisy.shape)
    _sweep(
        (padded, padded if pilot is None else search.pad(pilot)),
        pilot is not None,
        wavelet,
        _noise_table(sigma, shared),
        np.ones((1, 1), np.float32) if levels is None else np.square(levels, dtype=np.float32, order="C"),
        (matches.keys, matches.corners, matches.tries, search.offsets, matches.columns, search.radius),
        rings,
        work,
        sums,
        out,
    )
    return out


THRESHOLD = 2.7  # this and the searches are the published ones

# The stages use different reference grids, so that their errors differ.
_FIRST = Search(19, ((0, 1), (2, 3)))
_SECOND = Search(19, ((1, 0), (3, 2)))


def bm3d(image: np.ndarray, sigma: float) -> np.ndarray:
    """Remove white Gaussian noise of standard deviation `sigma` from a 2-D image."""
    basic = filter_groups(image, find_matches(image, _FIRST), THRESHOLD * sigma, wavelet=True)
    return filter_groups(image, find_matches(basic, _SECOND), sigma, pilot=basic)
