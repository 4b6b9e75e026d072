"""BM3D's collaborative filter: transform each group, shrink it, and average the blocks back.

The vertical half of the 2-D DCT is done once per pixel, into a ring of rows, and undone once per pixel after
aggregation. A block is then 64 contiguous floats, and a group needs only butterflies between whole vectors.
Blocks k and k + 8 of a group share a vector.
"""

import numpy as np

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
from ..kernels.simd import (
    LANES,
    REGISTER,
    Vector,
    aligned_zeros,
    load,
    load_register,
    middle_lanes,
    splat,
    splat_register,
    store,
    total,
    where_less,
)
from .matching import GROUP, OFFSET_MASK, STEP, STRIP, Matches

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
