"""Run a small residual network four rows at a time, so that no layer is ever held whole.

Each layer makes (4, width, channels) bands on demand, and keeps its last rows in a ring for the next layer.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels import winograd
from ..kernels.pooling import pool, unpool
from ..kernels.simd import aligned_zeros
from .weights import WeightFiles, Weights

MULTIPLE = 16  # of the input's sides
_RING = 12  # the four rows in hand, and the bands above and below them
_OUTPUT_GAIN = _BIAS_GAIN = 0.25


@dataclass
class _Layer:
    ring: np.ndarray  # (1, _RING, width, channels)
    height: int
    fill: Callable[[int, np.ndarray], None]  # makes the band that starts at a row
    made: int = 0

    @classmethod
    def new(cls, height: int, width: int, channels: int, fill: Callable[[int, np.ndarray], None]) -> "_Layer":
        return cls(aligned_zeros(_RING * width * channels).reshape(1, _RING, width, channels), height, fill)

    def _rows(self, top: int) -> np.ndarray:
        return self.ring[0, top % _RING : top % _RING + 4]

    def band(self, top: int) -> np.ndarray:
        while self.made <= top:
            self.fill(self.made, self._rows(self.made))
            self.made += 4
        return self._rows(top)


def _convolved(
    source: _Layer, weights: np.ndarray, bias: np.ndarray, ending: int, other: np.ndarray, scratch: np.ndarray
) -> _Layer:
    def fill(top: int, _band: np.ndarray) -> None:
        source.band(min(top + 4, height - 4))
        winograd.convolve(source.ring, weights, bias, ending, other, ring, height, top, top + 4, scratch)

    height = source.height
    layer = _Layer.new(height, source.ring.shape[2], weights.shape[2], fill)
    ring = layer.ring  # the closure must not hold the layer, or only the garbage collector would free it
    return layer


def _pooled(source: _Layer, details: deque[np.ndarray]) -> _Layer:
    """Half the size. What the means leave out waits in `details` for the way back up."""

    def fill(top: int, band: np.ndarray) -> None:
        for half in (0, 1):
            large = source.band(2 * top + 4 * half)
            details.append(np.empty_like(large))
            pool(large, band[2 * half : 2 * half + 2], details[-1])

    return _Layer.new(source.height // 2, source.ring.shape[2] // 2, source.ring.shape[3], fill)


def _unpooled(source: _Layer, details: deque[np.ndarray]) -> _Layer:
    def fill(top: int, band: np.ndarray) -> None:
        small = source.band(top // 8 * 4)[top % 8 // 2 :][:2]
        unpool(small, details.popleft(), band)

    return _Layer.new(source.height * 2, source.ring.shape[2] * 2, source.ring.shape[3], fill)


class Network:
    def __init__(self, weights: Weights) -> None:
        self.arrays, self.scales = weights.arrays, weights.scales
        self.outputs = len(self.arrays["tail"])
        tail = np.pad(self.arrays["tail"] * _OUTPUT_GAIN, ((0, 16 - self.outputs), (0, 0), (0, 0), (0, 0)))
        self.head, *self.blocks, self.tail = map(
            winograd.transform_weights, (self.arrays["head"], *self.arrays["blocks"], tail)
        )
        self.places = self.arrays["places"] + np.tile(self.arrays["block_places"], (2, 2, 1))

    def _biases(self, conditions: np.ndarray) -> np.ndarray:
        """Summed without BLAS, whose rounding differs from one library and thread count to the next."""
        hidden = np.tanh((conditions[:, None] * self.arrays["conditions"]).sum(axis=0))
        return (hidden[:, None, None] * self.arrays["biases"]).sum(axis=0)[:, None] * np.float32(_BIAS_GAIN)

    def __call__(self, bands: Iterator[np.ndarray], shape: tuple[int, ...], conditions: np.ndarray) -> np.ndarray:
        """From (4, width, 16) bands of features to (outputs, H, W) at the resolution of the last block."""
        biases, scratch = self._biases(conditions), winograd.new_scratch(self.head.shape[2])
        layer = _Layer.new(shape[0], shape[1], 16, lambda _top, band: np.copyto(band, next(bands)))
        places = np.tile(self.places, (1, 1, shape[1] // 16, 1))
        layer = _convolved(layer, self.head, biases[-1], winograd.ADD_OTHER, places, scratch)
        skipped: list[deque[np.ndarray]] = []
        for number, scale in enumerate(self.scales):
            if scale > 2 ** len(skipped):
                skipped.append(deque())
                layer = _pooled(layer, skipped[-1])
            elif scale < 2 ** len(skipped):
                layer = _unpooled(layer, skipped.pop())
            first, second = 2 * number, 2 * number + 1
            hidden = _convolved(layer, self.blocks[first], biases[first], winograd.RECTIFY, layer.ring, scratch)
            layer = _convolved(hidden, self.blocks[second], biases[second], winograd.ADD_OTHER, layer.ring, scratch)
        layer = _convolved(layer, self.tail, np.zeros((1, 16), np.float32), winograd.PLAIN, layer.ring, scratch)
        result = np.empty((self.outputs, layer.height, layer.ring.shape[2]), np.float32)
        for top in range(0, layer.height, 4):
            result[:, top : top + 4] = np.moveaxis(layer.band(top)[..., : self.outputs], 2, 0)
        return result


@functools.lru_cache(8)
def load_network(files: WeightFiles, kind: str) -> Network:
    """Once per process. A network keeps no state, so threads share it."""
    return Network(files.load(kind))
