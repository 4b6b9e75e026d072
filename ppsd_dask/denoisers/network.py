"""Run a small residual network four rows at a time, so that no layer is ever held whole.

Each layer makes (4, width, channels) bands on demand, and keeps its last rows in a ring for the next layer.
Each residual block has a gate: cells that are less salient skip it, and cost it nothing.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels import winograd
from ..kernels.layers import arrange_thin_weights, convolve_thin, pool, unpool
from ..kernels.simd import aligned_zeros
from .weights import WeightFiles, Weights

CELL = 16  # the side of what gets a block's work or skips it
MULTIPLE = CELL  # of the input's sides
_OUTPUT_GAIN = _BIAS_GAIN = 0.25


def _ring(width: int, channels: int, blocks: int = 0) -> np.ndarray:
    """The band in hand and those above and below it. Residual blocks work in place, each two bands behind the last."""
    rows = 4 * (3 + 2 * blocks)
    return aligned_zeros(rows * width * channels).reshape(1, rows, width, channels)


@dataclass
class _Layer:
    ring: np.ndarray  # (1, rows, width, channels)
    height: int
    fill: Callable[[int], None]  # makes the band that starts at a row
    made: int = 0

    def make(self, top: int) -> None:
        while self.made <= top:
            self.fill(self.made)
            self.made += 4

    def band(self, top: int) -> np.ndarray:
        self.make(top)
        return _rows(self.ring, top)


def _rows(ring: np.ndarray, top: int) -> np.ndarray:
    first = top % ring.shape[1]
    return ring[0, first : first + 4]


def tile_tasks(is_active: np.ndarray, scale: int, otherwise: int) -> np.ndarray:
    """From (N, rows, columns) cells to what happens to each tile of a layer at `scale`."""
    count = CELL // 4 // scale
    tasks = np.where(is_active, np.uint8(winograd.COMPUTE), np.uint8(otherwise))
    return np.ascontiguousarray(tasks.repeat(count, 2).repeat(count, 1))


def _near(is_wanted: np.ndarray, scale: int, margin: int) -> np.ndarray:
    """Which tiles of a layer at `scale` lie within `margin` pixels of the rectangle around the wanted cells."""
    lines = []
    for axis in (1, 0):
        cells = np.flatnonzero(is_wanted.any(axis=axis))
        starts = np.arange(0, CELL * is_wanted.shape[1 - axis], 4 * scale)
        lines.append((starts + 4 * scale > CELL * cells[0] - margin) & (starts < CELL * (cells[-1] + 1) + margin))
    return np.outer(*lines)


def _pooled(source: _Layer, details: deque[np.ndarray], blocks: int) -> _Layer:
    """Half the size. What the means leave out waits in `details` for the way back up."""

    ring = _ring(source.ring.shape[2] // 2, source.ring.shape[3], blocks)

    def fill(top: int) -> None:
        for half in (0, 1):
            large = source.band(2 * top + 4 * half)
            details.append(np.empty_like(large))
            pool(large, _rows(ring, top)[2 * half : 2 * half + 2], details[-1])

    return _Layer(ring, source.height // 2, fill)


def _unpooled(source: _Layer, details: deque[np.ndarray], blocks: int) -> _Layer:
    ring = _ring(source.ring.shape[2] * 2, source.ring.shape[3], blocks)

    def fill(top: int) -> None:
        small = source.band(top // 8 * 4)[top % 8 // 2 :][:2]
        unpool(small, details.popleft(), _rows(ring, top))

    return _Layer(ring, source.height * 2, fill)


class Network:
    def __init__(self, weights: Weights) -> None:
        self.weights, self.arrays = weights, weights.arrays
        self.head, *self.blocks = map(winograd.transform_weights, (self.arrays["head"], *self.arrays["blocks"]))
        self.tail = arrange_thin_weights(self.arrays["tail"] * _OUTPUT_GAIN)
        self.places = self.arrays["places"] + np.tile(self.arrays["block_places"], (2, 2, 1))

    def _biases(self, conditions: np.ndarray) -> np.ndarray:
        """Summed without BLAS, whose rounding differs from one library and thread count to the next."""
        hidden = np.tanh((conditions[:, None] * self.arrays["conditions"]).sum(axis=0))
        return (hidden[:, None, None] * self.arrays["biases"]).sum(axis=0)[:, None] * np.float32(_BIAS_GAIN)

    def __call__(
        self,
        bands: Iterator[np.ndarray],
        shape: tuple[int, ...],
        conditions: np.ndarray,
        salience: np.ndarray | float = np.inf,
        is_empty: np.ndarray | bool = False,
        is_wanted: np.ndarray | bool = True,
    ) -> np.ndarray:
        """From (4, width, 16) bands of features to (outputs, H, W) at the resolution of the last block.

        The last three describe the cells. Empty ones count as lying outside the picture. Each layer makes only what
        the wanted ones depend on, and the result is zero beyond the rectangle around them.
        """
        weights, biases = self.weights, self._biases(conditions)
        scratch = winograd.new_scratch(weights.width)
        is_occupied = ~np.broadcast_to(is_empty, (1, shape[0] // CELL, shape[1] // CELL))
        wanted, margin = np.broadcast_to(is_wanted, is_occupied.shape[1:]), weights.reach - 1

        def tasks_of(is_active: np.ndarray, scale: int, otherwise: int, margin: int) -> np.ndarray:
            return np.where(_near(wanted, scale, margin), tile_tasks(is_active, scale, otherwise), np.uint8(otherwise))

        def convolved(
            source: _Layer, filters: winograd.Filters, bias: np.ndarray, ending: int, *arrays: np.ndarray
        ) -> _Layer:
            """`arrays` are the kernel's `other`, `out` and `tiles`."""

            def fill(top: int) -> None:
                source.make(min(top + 4, source.height - 4))
                winograd.convolve(source.ring, *filters, bias, ending, *arrays, top, top + 4, scratch)

            return _Layer(arrays[1], source.height, fill)

        seen = _ring(shape[1], 16)
        layer = _Layer(seen, shape[0], lambda top: np.copyto(_rows(seen, top), next(bands)))
        places = np.tile(self.places, (1, 1, shape[1] // 16, 1))
        tasks = tasks_of(is_occupied, 1, winograd.CLEAR, margin)
        stream = _ring(shape[1], weights.width, len(list(itertools.takewhile((1).__eq__, weights.scales))))
        layer = convolved(layer, self.head, biases[-1], winograd.ADD_OTHER, places, stream, tasks)
        skipped: list[deque[np.ndarray]] = []
        for scale, run in itertools.groupby(range(len(weights.scales)), weights.scales.__getitem__):
            numbers = list(run)
            if scale > 2 ** len(skipped):
                skipped.append(deque())
                layer = _pooled(layer, skipped[-1], len(numbers))
            elif scale < 2 ** len(skipped):
                layer = _unpooled(layer, skipped.pop(), len(numbers))
            for number in numbers:
                is_active, first, second = is_occupied & (salience >= weights.gates[number]), 2 * number, 2 * number + 1
                stream, hidden = layer.ring, _ring(*layer.ring.shape[2:])
                tasks = tasks_of(is_active, scale, winograd.CLEAR, margin - scale)
                layer = convolved(layer, self.blocks[first], biases[first], winograd.RECTIFY, hidden, hidden, tasks)
                margin -= 2 * scale
                tasks = tasks_of(is_active, scale, winograd.SKIP, margin)
                layer = convolved(layer, self.blocks[second], biases[second], winograd.ADD_OTHER, stream, stream, tasks)
        tasks = tasks_of(is_occupied, weights.scales[-1], winograd.SKIP, 0)
        result = np.zeros((len(self.arrays["tail"]), layer.height, layer.ring.shape[2]), np.float32)
        for top in range(0, layer.height, 4):
            layer.make(min(top + 4, layer.height - 4))
            convolve_thin(layer.ring, self.tail, tasks, top, result)
        return result


@functools.lru_cache(8)
def load_network(files: WeightFiles, name: str) -> Network:
    """Once per process. A network keeps no state, so threads share it."""
    return Network(files.load(name))
