"""A network's layers besides the Winograd convolutions: pooling between resolutions, and the thin last convolution.

That one has very few outputs, so it is done directly: Winograd's method would compute sixteen, in twice the time.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import LANES, REGISTER, Vector, aligned_zeros, load, load_register, splat_register, store, total
from .winograd import COMPUTE

_TOGETHER = 3  # outputs; for four pixels, their sums and weights fill sixteen registers

Three = tuple[Vector, Vector, Vector]


def arrange_thin_weights(weights: np.ndarray) -> np.ndarray:
    """From (out, in, 3, 3) to the order in which they are read: (out / 3, x, in / lanes, y, 3, lanes)."""
    padded = np.pad(weights, ((0, -len(weights) % _TOGETHER), (0, 0), (0, 0), (0, 0)))
    ordered = padded.reshape(-1, _TOGETHER, weights.shape[1] // REGISTER, REGISTER, 3, 3).transpose(0, 5, 2, 4, 1, 3)
    arranged = aligned_zeros(ordered.size).reshape(ordered.shape)
    arranged[...] = ordered
    return arranged


@inlined
def _three(weights: np.ndarray, at: int) -> Three:
    return load_register(weights, at), load_register(weights, at + REGISTER), load_register(weights, at + 2 * REGISTER)


@inlined
def _added(sums: Three, weights: Three, value: Vector) -> Three:
    return sums[0] + weights[0] * value, sums[1] + weights[1] * value, sums[2] + weights[2] * value


@inlined
def _put(sums: Three, out: np.ndarray, first: int, y: int, x: int) -> None:
    for number in range(_TOGETHER):
        if first + number < len(out):
            out[first + number, y, x] = total(sums[number])


@kernel
def convolve_thin(ring: np.ndarray, weights: np.ndarray, tiles: np.ndarray, top: int, out: np.ndarray) -> None:
    """Make four rows of `out`, (channels, height, width), in the tiles to compute. The rest is as `winograd` has it."""
    _, rows, width, inputs = ring.shape
    height, down, zero = out.shape[1], width * inputs, splat_register(0.0)
    before, inside, after = max(top - 1, 0) % rows * down, top % rows * down, min(top + 4, height - 1) % rows * down
    above, below = splat_register(1.0 if top else 0.0), splat_register(1.0 if top + 4 < height else 0.0)
    for x in range(width):
        if tiles[0, top // 4, x // 4] != COMPUTE:
            continue
        for group in range(len(weights)):
            a = b = c = d = (zero, zero, zero)
            for at in range(max(x - 1, 0) * inputs, min(x + 2, width) * inputs, REGISTER):
                first = 9 * (3 * group * inputs + at - (x - 1) * inputs)
                w = _three(weights, first)
                a = _added(a, w, above * load_register(ring, before + at))
                b = _added(b, w, load_register(ring, inside + at))
                c = _added(c, w, load_register(ring, inside + down + at))
                d = _added(d, w, load_register(ring, inside + 2 * down + at))
                w = _three(weights, first + 3 * REGISTER)
                a = _added(a, w, load_register(ring, inside + at))
                b = _added(b, w, load_register(ring, inside + down + at))
                c = _added(c, w, load_register(ring, inside + 2 * down + at))
                d = _added(d, w, load_register(ring, inside + 3 * down + at))
                w = _three(weights, first + 6 * REGISTER)
                a = _added(a, w, load_register(ring, inside + down + at))
                b = _added(b, w, load_register(ring, inside + 2 * down + at))
                c = _added(c, w, load_register(ring, inside + 3 * down + at))
                d = _added(d, w, below * load_register(ring, after + at))
            _put(a, out, _TOGETHER * group, top, x)
            _put(b, out, _TOGETHER * group, top + 1, x)
            _put(c, out, _TOGETHER * group, top + 2, x)
            _put(d, out, _TOGETHER * group, top + 3, x)


@kernel
def pool(large: np.ndarray, small: np.ndarray, details: np.ndarray) -> None:
    """The means of 2x2 pixels go to `small`, and what they leave out to `details`."""
    rows, width, step = small.shape
    down = 2 * width * step
    for y in range(rows):
        for x in range(width):
            for channel in range(0, step, LANES):
                at = 2 * (y * down + x * step) + channel
                a, b = load(large, at), load(large, at + step)
                c, d = load(large, at + down), load(large, at + down + step)
                mean = 0.25 * ((a + c) + (b + d))
                store(small, (y * width + x) * step + channel, mean)
                store(details, at, a - mean)
                store(details, at + step, b - mean)
                store(details, at + down, c - mean)
                store(details, at + down + step, d - mean)


@kernel
def unpool(small: np.ndarray, details: np.ndarray, large: np.ndarray) -> None:
    rows, width, step = large.shape
    for y in range(rows):
        for x in range(width):
            at, source = (y * width + x) * step, (y // 2 * (width // 2) + x // 2) * step
            for channel in range(0, step, LANES):
                store(large, at + channel, load(details, at + channel) + load(small, source + channel))
