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

GROUP = 6  # tiles that share one pass over the weights: the six that `_multiply` holds in registers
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


def new_spare(channels: int) -> np.ndarray:
    return aligned_zeros(8 * (6 * channels + LANES))


def new_scratch(channels: int) -> tuple[np.ndarray, ...]:
    """For layers of at most this many channels, on one thread."""
    spectra, sums = aligned_zeros(GROUP * _PITCH), aligned_zeros(36 * GROUP * LANES)
    return (
        spectra,
        sums,
        new_spare(channels),
        aligned_zeros(24 * LANES),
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
def _corner(array: np.ndarray, picture: int, top: int, left: int) -> int:
    _, ring, width, step = array.shape
    return ((picture * ring + top % ring) * width + left) * step


@inlined
def _slot(column: int, channels: int) -> int:
    """Where a column lies in a ring of eight: its spectra, (channels / 16, 6, 16), and then its energy."""
    return (column & 7) * (6 * channels + LANES)


@inlined
def transform_columns(
    source: np.ndarray, height: int, picture: int, top: int, left: int, known: int, spare: np.ndarray
) -> float:
    """Transform the 6x6 pixels around a tile downwards, but for the first `known` columns. Returns their norm or more.

    The steps are in the order that keeps fewest vectors alive.
    """
    _, _, width, step = source.shape
    above, below = splat(4.0 if top else 0.0), splat(1.0 if top + 4 < height else 0.0)
    down, inside, zero = width * step, _corner(source, picture, top, 0), splat(0.0)
    before = _corner(source, picture, max(top - 1, 0), 0)
    after = _corner(source, picture, min(top + 4, height - 1), 0)
    for x in range(left - 1 + known, left + 5):
        out, largest = _slot(x, step), zero
        for at in range(x * step, (x + 1) * step, LANES):
            if 0 <= x < width:
                d1, d2 = load(source, inside + at), load(source, inside + at + down)
                d3, d4 = load(source, inside + at + 2 * down), load(source, inside + at + 3 * down)
                energy = d1 * d1 + d2 * d2 + d3 * d3 + d4 * d4
                a, b = d4 - 4 * d2, d3 - 4 * d1
                store(spare, out + LANES, a + b)
                store(spare, out + 2 * LANES, a - b)
                d0 = load(source, before + at)
                store(spare, out, (a - d2) + above * d0)
                c, d = d4 - d2, d3 - d1
                store(spare, out + 3 * LANES, c + 2 * d)
                store(spare, out + 4 * LANES, c - 2 * d)
                d5 = load(source, after + at)
                store(spare, out + 5 * LANES, below * d5 - (d3 + 4 * d))
                largest = higher_key(largest, energy + d0 * d0 + d5 * d5)
            else:
                store_six(spare, out, LANES, (zero, zero, zero, zero, zero, zero))
            out += 6 * LANES
        store(spare, out, largest)
    energies = load_across(spare, left, step, 6 * step)
    return np.sqrt(highest((energies[0] + energies[1] + energies[2]) + (energies[3] + energies[4] + energies[5])))


@inlined
def load_across(spare: np.ndarray, left: int, channels: int, at: int) -> Six:
    """From the six columns that `transform_columns` left for the tile at `left`."""
    return (
        load(spare, _slot(left - 1, channels) + at),
        load(spare, _slot(left, channels) + at),
        load(spare, _slot(left + 1, channels) + at),
        load(spare, _slot(left + 2, channels) + at),
        load(spare, _slot(left + 3, channels) + at),
        load(spare, _slot(left + 4, channels) + at),
    )


@inlined
def _transform_rows(spare: np.ndarray, left: int, inputs: int, gain: float, spectra: np.ndarray, to: int) -> None:
    stride = inputs // 2
    for channel in range(0, inputs, LANES):
        for y in range(6):
            values = spectrum(*load_across(spare, left, inputs, 6 * channel + y * LANES))
            at = to + 6 * y * stride + channel // 2
            store_pairs(spectra, at + stride, values[1] * gain)
            store_pairs(spectra, at + 2 * stride, values[2] * gain)
            store_pairs(spectra, at + 3 * stride, values[3] * gain)
            store_pairs(spectra, at + 4 * stride, values[4] * gain)
            store_pairs(spectra, at, values[0] * gain)
            store_pairs(spectra, at + 5 * stride, values[5] * gain)


@inlined
def _added(sums: Six, weight: Vector, spectra: np.ndarray, at: int) -> Six:
    return (
        add_pair_products(sums[0], weight, load_one(spectra, at)),
        add_pair_products(sums[1], weight, load_one(spectra, at + _PITCH)),
        add_pair_products(sums[2], weight, load_one(spectra, at + 2 * _PITCH)),
        add_pair_products(sums[3], weight, load_one(spectra, at + 3 * _PITCH)),
        add_pair_products(sums[4], weight, load_one(spectra, at + 4 * _PITCH)),
        add_pair_products(sums[5], weight, load_one(spectra, at + 5 * _PITCH)),
    )


@inlined
def _multiply(spectra: np.ndarray, at: int, pairs: np.ndarray, row: int) -> Six:
    """Six tiles by sixteen channels, for one frequency, which is what sixteen AVX2 registers hold."""
    zero = splat(0.0)
    sums = _added((zero, zero, zero, zero, zero, zero), load(pairs, row), spectra, at)  # apart, it needs no additions
    for k in range(1, pairs.shape[2]):
        sums = _added(sums, load(pairs, row + k * LANES), spectra, at + k)
    return sums


@inlined
def _fetch(array: np.ndarray, start: int, sixth: int) -> None:
    """A sixth of a row of a group's tiles."""
    length = 4 * GROUP // 6 * array.shape[3]
    for at in range(0, length, LANES):
        prefetch(array, start + np.int64(sixth) * length + at)


@inlined
def _finish(value: Vector, ending: int, other: np.ndarray, at: int) -> Vector:
    if ending == RECTIFY:
        return higher_key(value, 0.0)  # as a whole number too, a negative float is below zero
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
    spectra, sums, spare, halfway, tile_units, places, ahead = scratch
    pictures, _, width, outputs = out.shape
    inputs, height, depth = source.shape[3], 4 * tiles.shape[1], pairs.shape[2]
    picture, top, left, known = 0, first_row, 0, 0
    while picture < pictures:
        count = 0
        while count < GROUP and picture < pictures:
            task = tiles[picture, top // 4, left // 4]
            if task == COMPUTE:
                norm = transform_columns(source, height, picture, top, left, known if left else 0, spare)
                unit = tile_units[count] = norm * np.float32(_SPECTRUM_GAIN / _LARGEST) + np.float32(1e-18)
                _transform_rows(spare, left, inputs, np.float32(1) / unit, spectra, count * _PITCH)
                places[count, 0], places[count, 1], places[count, 2] = picture, top, left
                count += 1
            elif task == CLEAR:
                for y in range(4):
                    corner = _corner(out, picture, top + y, left)
                    for at in range(corner, corner + 4 * outputs, LANES):
                        store(out, at, splat(0.0))
            left, known = left + 4, 2 if task == COMPUTE else 0  # a tile shares two columns with the next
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
                products = _multiply(spectra, frequency * depth, pairs, (36 * channel + frequency * LANES) * depth)
                store_six(sums, frequency * LANES, 36 * LANES, products)
            for number in range(count):
                _restore_columns(sums, 36 * number * LANES, units, 36 * channel, halfway)
                place = places[number, 0], places[number, 1], places[number, 2]
                at, near = _corner(out, *place) + channel, _corner(other, *place) + channel
                bias, unit = load(biases, place[0] * outputs + channel), tile_units[number]
                for y in range(4):
                    v = _samples(*load_six(halfway, 6 * y * LANES, LANES))
                    store(out, at, _finish(v[0] * unit + bias, ending, other, near))
                    store(out, at + outputs, _finish(v[1] * unit + bias, ending, other, near + outputs))
                    store(out, at + 2 * outputs, _finish(v[2] * unit + bias, ending, other, near + 2 * outputs))
                    store(out, at + 3 * outputs, _finish(v[3] * unit + bias, ending, other, near + 3 * outputs))
                    at, near = at + width * outputs, near + width * outputs
