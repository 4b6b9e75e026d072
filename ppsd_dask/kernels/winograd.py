"""3x3 convolutions by Winograd's F(4x4, 3x3), which needs a quarter of the multiplications (Lavin and Gray, 2016).

Pictures are (N, rows, width, channels), with channels in multiples of 16, sides in multiples of 4, and zeros
beyond the edges. An array with fewer rows than its picture is a ring: row y lies at y modulo its length.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import LANES, Vector, aligned_zeros, load, load_one, prefetch, splat, store, where_less

# What happens to the sum before it is stored. `other` is a second picture, of the result's size.
PLAIN, RECTIFY, ADD_OTHER, WHERE_OTHER_POSITIVE = range(4)

GROUP = 12  # tiles that share one pass over the weights; their spectra stay in the second-level cache
WEIGHT_TRANSFORM = np.array(
    [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32
) / np.float32(24)

Six = tuple[Vector, Vector, Vector, Vector, Vector, Vector]


def transform_weights(weights: np.ndarray) -> np.ndarray:
    """(out, in, 3, 3) weights to the (36, in, out) that `convolve` takes."""
    spectra = np.einsum("ay,bx,oiyx->abio", WEIGHT_TRANSFORM, WEIGHT_TRANSFORM, weights.astype(np.float64))
    aligned = aligned_zeros(spectra.size).reshape(36, *spectra.shape[2:])
    aligned[...] = spectra.reshape(aligned.shape)
    return aligned


def new_scratch(channels: int) -> np.ndarray:
    """For layers of at most this many channels, on one thread."""
    return aligned_zeros(2 * 36 * (GROUP * channels + LANES) + 36 * LANES)


@inlined
def _spectrum(d0: Vector, d1: Vector, d2: Vector, d3: Vector, d4: Vector, d5: Vector) -> Six:
    a, b, c, d = d4 - 4 * d2, d3 - 4 * d1, d4 - d2, d3 - d1
    return 4 * d0 + (d4 - 5 * d2), a + b, a - b, c + 2 * d, c - 2 * d, 4 * d1 + (d5 - 5 * d3)


@inlined
def _samples(array: np.ndarray, at: int, stride: int) -> tuple[Vector, Vector, Vector, Vector]:
    m1, m2 = load(array, at + stride), load(array, at + 2 * stride)
    m3, m4 = load(array, at + 3 * stride), load(array, at + 4 * stride)
    a, b, c, d = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    return load(array, at) + a + c, b + 2 * d, a + 4 * c, b + 8 * d + load(array, at + 5 * stride)


@inlined
def store_six(array: np.ndarray, at: int, stride: int, values: Six) -> None:
    store(array, at, values[0])
    store(array, at + stride, values[1])
    store(array, at + 2 * stride, values[2])
    store(array, at + 3 * stride, values[3])
    store(array, at + 4 * stride, values[4])
    store(array, at + 5 * stride, values[5])


@inlined
def transform_tile(
    source: np.ndarray, height: int, picture: int, top: int, left: int, scratch: np.ndarray, to: int, stride: int
) -> None:
    """The 36 spectra of the 6x6 pixels around a tile go to `scratch`, from `to` on and `stride` apart."""
    _, ring, width, step = source.shape
    zero = splat(0.0)
    slot = (top + ring - 1) % ring
    for y in range(6):
        row = ((picture * ring + slot) * width + left) * step
        slot = 0 if slot + 1 == ring else slot + 1
        is_inside = 0 <= top + y - 1 < height
        for channel in range(0, step, LANES):
            at, out = row + channel, to + 6 * y * stride + channel
            if is_inside:
                first = load(source, at - step) if left else zero
                last = load(source, at + 4 * step) if left + 4 < width else zero
                d1, d2 = load(source, at), load(source, at + step)
                d3, d4 = load(source, at + 2 * step), load(source, at + 3 * step)
                store_six(scratch, out, stride, _spectrum(first, d1, d2, d3, d4, last))
            else:
                store_six(scratch, out, stride, (zero, zero, zero, zero, zero, zero))
    down = 6 * stride
    for x in range(6):
        for channel in range(0, step, LANES):
            at = to + x * stride + channel
            d0, d1, d2 = load(scratch, at), load(scratch, at + down), load(scratch, at + 2 * down)
            d3, d4, d5 = load(scratch, at + 3 * down), load(scratch, at + 4 * down), load(scratch, at + 5 * down)
            store_six(scratch, at, down, _spectrum(d0, d1, d2, d3, d4, d5))


@inlined
def _multiply(scratch: np.ndarray, source: int, weights: np.ndarray, frequency: int, to: int) -> None:
    """Six tiles by sixteen channels at a time, which is what sixteen AVX2 registers hold."""
    _, inputs, outputs = weights.shape
    for tile in range(0, GROUP, 6):
        for channel in range(0, outputs, LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
            at, row = source + tile * inputs, frequency * inputs * outputs + channel
            for k in range(inputs):
                weight = load(weights, row + k * outputs)
                s0 = s0 + weight * load_one(scratch, at + k)
                s1 = s1 + weight * load_one(scratch, at + k + inputs)
                s2 = s2 + weight * load_one(scratch, at + k + 2 * inputs)
                s3 = s3 + weight * load_one(scratch, at + k + 3 * inputs)
                s4 = s4 + weight * load_one(scratch, at + k + 4 * inputs)
                s5 = s5 + weight * load_one(scratch, at + k + 5 * inputs)
            store_six(scratch, to + tile * outputs + channel, outputs, (s0, s1, s2, s3, s4, s5))


@inlined
def _fetch_ahead(array: np.ndarray, picture: int, row: int, left: int) -> None:
    """A sixth of a group's width."""
    _, ring, width, step = array.shape
    first = ((picture * ring + row % ring) * width + left) * step
    for at in range(first, first + 4 * GROUP // 6 * step, LANES):
        prefetch(array, at)


@inlined
def _finish(value: Vector, ending: int, other: np.ndarray, at: int) -> Vector:
    if ending == RECTIFY:
        return where_less(0.0, value, value, 0.0)
    if ending == ADD_OTHER:
        return value + load(other, at)
    if ending == WHERE_OTHER_POSITIVE:
        return where_less(0.0, load(other, at), value, 0.0)
    return value


@kernel
def convolve(
    source: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
    ending: int,
    other: np.ndarray,
    out: np.ndarray,
    height: int,
    first_row: int,
    end_row: int,
    scratch: np.ndarray,
) -> None:
    """Make rows `first_row` to `end_row` of each picture in `out`. `biases` is (N, channels)."""
    pictures, ring, width, outputs = out.shape
    inputs, columns = source.shape[3], width // 4
    each = (end_row - first_row) // 4 * columns
    # The odd vector between frequencies spreads them over the cache's sets.
    stride = GROUP * max(inputs, outputs) + LANES
    sums, spare = 36 * stride, 72 * stride
    for start in range(0, pictures * each, GROUP):
        count = min(GROUP, pictures * each - start)
        for number in range(count):
            picture, place = divmod(start + number, each)
            top, left = first_row + place // columns * 4, place % columns * 4
            transform_tile(source, height, picture, top, left, scratch, number * inputs, stride)
        picture, place = divmod(start, each)
        top, left = first_row + place // columns * 4, place % columns * 4
        for frequency in range(36):
            # Memory is idle during the products, so it fetches what this group ends on and the next begins with.
            y, x = frequency // 6, left + frequency % 6 * 4 * GROUP // 6
            _fetch_ahead(source, picture, top + y - 1, x + 4 * GROUP)
            if y < 4 and ending in (ADD_OTHER, WHERE_OTHER_POSITIVE):
                _fetch_ahead(other, picture, top + y, x)
            _multiply(scratch, frequency * stride, weights, frequency, sums + frequency * stride)
        for number in range(count):
            picture, place = divmod(start + number, each)
            top, left = first_row + place // columns * 4, place % columns * 4
            corner = ((picture * ring + top % ring) * width + left) * outputs
            beside = ((picture * other.shape[1] + top % other.shape[1]) * width + left) * outputs
            for channel in range(0, outputs, LANES):
                for x in range(6):
                    column = _samples(scratch, sums + x * stride + number * outputs + channel, 6 * stride)
                    store(scratch, spare + x * LANES, column[0])
                    store(scratch, spare + (6 + x) * LANES, column[1])
                    store(scratch, spare + (12 + x) * LANES, column[2])
                    store(scratch, spare + (18 + x) * LANES, column[3])
                bias = load(biases, picture * outputs + channel)
                for y in range(4):
                    row = _samples(scratch, spare + 6 * y * LANES, LANES)
                    at, near = corner + y * width * outputs + channel, beside + y * width * outputs + channel
                    store(out, at, _finish(row[0] + bias, ending, other, near))
                    store(out, at + outputs, _finish(row[1] + bias, ending, other, near + outputs))
                    store(out, at + 2 * outputs, _finish(row[2] + bias, ending, other, near + 2 * outputs))
                    store(out, at + 3 * outputs, _finish(row[3] + bias, ending, other, near + 3 * outputs))
