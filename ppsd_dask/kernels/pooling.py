"""Between a network's resolutions, on (rows, width, channels) bands with channels in multiples of 16."""

import numpy as np

from .jit import kernel
from .simd import LANES, load, store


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
