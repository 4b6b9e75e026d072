"""3x3 convolutions by Winograd's F(4x4, 3x3), which needs a quarter of the multiplications (Lavin and Gray, 2016).

Pictures are (N, rows, width, channels), with channels in multiples of 16, sides in multiples of 4, and zeros
beyond the edges. An array with fewer rows than its picture is a ring: row y lies at y modulo its length.

The products are of 16-bit whole numbers, which CPUs multiply twice as fast as floats. Each tile of 4x4 pixels has a
scale of its own, so nothing is calibrated and nothing can overflow. The result is off by about 0.2%.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel
from .simd import (
    HALF,
    LANES,
    Vector,
    add_pair_products,
    aligned_zeros,
    from_whole,
    higher_key,
    highest,
    load,
    load_one,
    prefetch,
    splat,
    store,
    store_pairs,
    where_less,
)

# What happens to the sum before it is stored. `other` is a second picture, of the result's size, or the result itself.
PLAIN, RECTIFY, ADD_OTHER, WHERE_OTHER_POSITIVE = range(4)
# What happens to a tile.
SKIP, CLEAR, COMPUTE = range(3)

GROUP = 12  # tiles that share one pass over the weights
WEIGHT_TRANSFORM = np.array(
    [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32
) / np.float32(24)
MOST_CHANNELS = 256
_PITCH = 36 * MOST_CHANNELS // 2 + 5 * LANES  # between tiles' spectra: a constant saves registers
_LARGEST = 32000  # of a 16-bit number, with room for rounding
_SPECTRUM_GAIN = 42  # no spectrum exceeds the norm of its 6x6 pixels by more

Six = tuple[Vector, Vector, Vector, Vector, Vector, Vector]


class Filters(NamedTuple):
    pairs: np.ndarray  # (out / 16, 36, in / 2, 16): the bits of two 16-bit weights each
    units: np.ndarray  # (out / 16, 36, 16): what 1 stands for in them


def transform_weights(weights: np.ndarray) -> Filters:
    """From (out, in, 3, 3)."""
    return quantise(np.einsum("ay,bx,oiyx->abio", WEIGHT_TRANSFORM, WEIGHT_TRANSFORM, weights.astype(np.float64)))


def quantise(spectra: np.ndarray) -> Filters:
    """From the weights' spectra, (36, in, out)."""
    inputs, outputs = spectra.shape[-2:]
    pairs = aligned_zeros(18 * inputs * outputs).reshape(-1, 36, inputs // 2, LANES)
    filters = Filters(pairs, aligned_zeros(36 * outputs).reshape(-1, 36, LANES))
    spectra = spectra.reshape(36, inputs, -1, LANES).transpose(2, 0, 1, 3)
    sizes = np.abs(spectra)
    # A filter's weights add up to under 2^16, so that its sum of products fits 32 bits.
    filters.units[...] = np.maximum(sizes.sum(axis=2) / 2, sizes.max(axis=2)) / _LARGEST + 1e-30
    whole = np.rint(spectra / filters.units[:, :, None]).astype(np.int32).reshape(-1, 2, HALF, LANES)
    pairs.view(np.int32).reshape(-1, HALF, LANES)[...] = whole[:, 0] & 0xFFFF | whole[:, 1] << 16
    return filters


def new_scratch(channels: int) -> tuple[np.ndarray, ...]:
    """For layers of at most this many channels, on one thread."""
    spectra, sums = aligned_zeros(GROUP * _PITCH), aligned_zeros(36 * GROUP * LANES)
    return (
        spectra,
        sums,
        aligned_zeros(36 * channels),
        np.zeros(GROUP, np.float32),
        np.zeros((GROUP, 3), np.int64),
        np.zeros(6, np.int64),
    )


@inlined
def spectrum(d0: Vector, d1: Vector, d2: Vector, d3: Vector, d4: Vector, d5: Vector) -> Six:
    a, b, c, d = d4 - 4 * d2, d3 - 4 * d1, d4 - d2, d3 - d1
    return c + 4 * (d0 - d2), a + b, a - b, c + 2 * d, c - 2 * d, (d5 - d3) - 4 * d


@inlined
def _samples(m0: Vector, m1: Vector, m2: Vector, m3: Vector, m4: Vector, m5: Vector) -> tuple[Vector, ...]:
    a, b, c, d = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    return m0 + a + c, b + 2 * d, a + 4 * c, b + 8 * d + m5


@inlined
def load_six(array: np.ndarray, at: int, stride: int) -> Six:
    return (
        load(array, at),
        load(array, at + stride),
        load(array, at + 2 * stride),
        load(array, at + 3 * stride),
        load(array, at + 4 * stride),
        load(array, at + 5 * stride),
    )


@inlined
def store_six(array: np.ndarray, at: int, stride: int, values: Six) -> None:
    store(array, at, values[0])
    store(array, at + stride, values[1])
    store(array, at + 2 * stride, values[2])
    store(array, at + 3 * stride, values[3])
    store(array, at + 4 * stride, values[4])
    store(array, at + 5 * stride, values[5])


@inlined
def transform_rows(source: np.ndarray, height: int, picture: int, top: int, left: int, spare: np.ndarray) -> float:
    """Transform the 6x6 pixels around a tile across, into (channels / 16, 6, 6, 16). Returns their largest norm."""
    _, ring, width, step = source.shape
    zero = largest = splat(0.0)
    first_slot = (top + ring - 1) % ring
    for channel in range(0, step, LANES):
        energy, slot = zero, first_slot
        for y in range(6):
            at, out = ((picture * ring + slot) * width + left) * step + channel, 36 * channel + 6 * y * LANES
            slot = 0 if slot + 1 == ring else slot + 1
            if 0 <= top + y - 1 < height:
                d0 = load(source, at - step) if left else zero
                d5 = load(source, at + 4 * step) if left + 4 < width else zero
                d1, d2 = load(source, at), load(source, at + step)
                d3, d4 = load(source, at + 2 * step), load(source, at + 3 * step)
                energy = energy + d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3 + d4 * d4 + d5 * d5
                store_six(spare, out, LANES, spectrum(d0, d1, d2, d3, d4, d5))
            else:
                store_six(spare, out, LANES, (zero, zero, zero, zero, zero, zero))
        largest = higher_key(largest, energy)
    return np.sqrt(highest(largest))


@inlined
def _transform_columns(spare: np.ndarray, inputs: int, gain: float, spectra: np.ndarray, to: int, stride: int) -> None:
    down = 6 * stride
    for channel in range(0, inputs, LANES):
        for x in range(6):
            values = spectrum(*load_six(spare, 36 * channel + x * LANES, 6 * LANES))
            at = to + x * stride + channel // 2
            store_pairs(spectra, at, values[0] * gain)
            store_pairs(spectra, at + down, values[1] * gain)
            store_pairs(spectra, at + 2 * down, values[2] * gain)
            store_pairs(spectra, at + 3 * down, values[3] * gain)
            store_pairs(spectra, at + 4 * down, values[4] * gain)
            store_pairs(spectra, at + 5 * down, values[5] * gain)


@inlined
def _multiply(spectra: np.ndarray, at: int, pairs: np.ndarray, row: int, sums: np.ndarray, to: int) -> None:
    """Six tiles by sixteen channels, for one frequency, which is what sixteen AVX2 registers hold."""
    s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
    for k in range(pairs.shape[2]):
        weight, place = load(pairs, row + k * LANES), at + k
        s0 = add_pair_products(s0, weight, load_one(spectra, place))
        s1 = add_pair_products(s1, weight, load_one(spectra, place + _PITCH))
        s2 = add_pair_products(s2, weight, load_one(spectra, place + 2 * _PITCH))
        s3 = add_pair_products(s3, weight, load_one(spectra, place + 3 * _PITCH))
        s4 = add_pair_products(s4, weight, load_one(spectra, place + 4 * _PITCH))
        s5 = add_pair_products(s5, weight, load_one(spectra, place + 5 * _PITCH))
    store_six(sums, to, 36 * LANES, (s0, s1, s2, s3, s4, s5))


@inlined
def _corner(array: np.ndarray, picture: int, top: int, left: int) -> int:
    _, ring, width, step = array.shape
    return ((picture * ring + top % ring) * width + left) * step


@inlined
def _fetch(array: np.ndarray, start: int, sixth: int) -> None:
    """A sixth of a row of a group's tiles."""
    length = 4 * GROUP // 6 * array.shape[3]
    for at in range(0, length, LANES):
        prefetch(array, start + np.int64(sixth) * length + at)


@inlined
def _finish(value: Vector, ending: int, other: np.ndarray, at: int) -> Vector:
    if ending == RECTIFY:
        return where_less(0.0, value, value, 0.0)
    if ending == ADD_OTHER:
        return value + load(other, at)
    if ending == WHERE_OTHER_POSITIVE:
        return where_less(0.0, load(other, at), value, 0.0)
    return value


@inlined
def _restore_columns(sums: np.ndarray, at: int, units: np.ndarray, first_unit: int, spare: np.ndarray) -> None:
    for x in range(0, 6 * LANES, LANES):
        m, u = load_six(sums, at + x, 6 * LANES), load_six(units, first_unit + x, 6 * LANES)
        m0, m1, m2 = from_whole(m[0]) * u[0], from_whole(m[1]) * u[1], from_whole(m[2]) * u[2]
        column = _samples(m0, m1, m2, from_whole(m[3]) * u[3], from_whole(m[4]) * u[4], from_whole(m[5]) * u[5])
        store(spare, x, column[0])
        store(spare, x + 6 * LANES, column[1])
        store(spare, x + 12 * LANES, column[2])
        store(spare, x + 18 * LANES, column[3])


@kernel
def convolve(
    source: np.ndarray,
    pairs: np.ndarray,
    units: np.ndarray,
    biases: np.ndarray,
    ending: int,
    other: np.ndarray,
    out: np.ndarray,
    tiles: np.ndarray,
    first_row: int,
    end_row: int,
    scratch: tuple[np.ndarray, ...],
) -> None:
    """Make rows `first_row` to `end_row` of each picture in `out`.

    `biases` is (N, channels). `tiles` is (N, height / 4, width / 4), and says what happens to each.
    """
    spectra, sums, spare, tile_units, places, ahead = scratch
    pictures, _, width, outputs = out.shape
    inputs, height, depth = source.shape[3], 4 * tiles.shape[1], pairs.shape[2]
    picture, top, left = 0, first_row, 0
    while picture < pictures:
        count = 0
        while count < GROUP and picture < pictures:
            task = tiles[picture, top // 4, left // 4]
            if task == COMPUTE:
                norm = transform_rows(source, height, picture, top, left, spare)
                unit = tile_units[count] = norm * np.float32(_SPECTRUM_GAIN / _LARGEST) + np.float32(1e-18)
                _transform_columns(spare, inputs, np.float32(1) / unit, spectra, count * _PITCH, depth)
                places[count, 0], places[count, 1], places[count, 2] = picture, top, left
                count += 1
            elif task == CLEAR:
                for y in range(4):
                    corner = _corner(out, picture, top + y, left)
                    for at in range(corner, corner + 4 * outputs, LANES):
                        store(out, at, splat(0.0))
            left += 4
            if left == width:
                top, left = top + 4, 0
                if top == end_row:
                    picture, top = picture + 1, first_row
        # Memory is idle during the products, so it fetches what this group ends on and the next begins with.
        for y in range(6):
            ahead[y] = _corner(source, picture, top + y - 1, left)
        behind = _corner(out, places[0, 0], places[0, 1], places[0, 2])
        for channel in range(0, outputs if count else 0, LANES):
            for frequency in range(36):
                line, sixth = divmod(np.uint64(frequency), np.uint64(6))
                if channel == 0:
                    _fetch(source, ahead[line], sixth)
                if channel == 0 and line < 4:
                    _fetch(out, behind + np.int64(line) * width * outputs, sixth)
                row = (36 * channel + frequency * LANES) * depth
                for number in range(0, count, 6):
                    to = (36 * number + frequency) * LANES
                    _multiply(spectra, frequency * depth + number * _PITCH, pairs, row, sums, to)
            for number in range(count):
                _restore_columns(sums, 36 * number * LANES, units, 36 * channel, spare)
                place = places[number, 0], places[number, 1], places[number, 2]
                at, near = _corner(out, *place) + channel, _corner(other, *place) + channel
                bias, unit = load(biases, place[0] * outputs + channel), tile_units[number]
                for y in range(4):
                    v = _samples(*load_six(spare, 6 * y * LANES, LANES))
                    store(out, at, _finish(v[0] * unit + bias, ending, other, near))
                    store(out, at + outputs, _finish(v[1] * unit + bias, ending, other, near + outputs))
                    store(out, at + 2 * outputs, _finish(v[2] * unit + bias, ending, other, near + 2 * outputs))
                    store(out, at + 3 * outputs, _finish(v[3] * unit + bias, ending, other, near + 3 * outputs))
                    at, near = at + width * outputs, near + width * outputs
