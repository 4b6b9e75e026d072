"""Formats with a quality. Each module has `encode(pixels, info, quality, stamp)` and `decode(data)`."""

import dataclasses
import functools
import importlib
from bisect import bisect_left
from typing import Any

import numpy as np

from ...picture.boxes import box
from ...picture.metadata import Metadata
from ...picture.source import Info, Samples
from ...storage.stamp import BOX
from ..adapting import stored_samples
from ..sinks import Sink

LOSSLESS = 100
_LOWEST = 40
# Of the energy of the restoration's change, which is about what it gained.
_AFFORDABLE, _TOO_DEAR = 0.11, 0.5


def module_of(sink: Sink) -> Any:
    return importlib.import_module(f".{sink.encoder}", __name__)


def _own_depth(sink: Sink, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    samples = stored_samples(sink, info.samples)
    converted = np.ascontiguousarray(samples.convert(pixels, info.samples))
    if info.has_alpha and info.samples.shift:  # Its alpha fills the whole type, unlike its colours.
        converted[..., -1] = samples.convert(pixels[..., -1], Samples.of_bits(8 * pixels.itemsize))
    return converted, dataclasses.replace(info, samples=samples)


def stamp_box(stamp: bytes) -> bytes:
    return box(BOX, stamp) if stamp else b""


def encode(sink: Sink, pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    return module_of(sink).encode(*_own_depth(sink, pixels, info), quality, stamp)


def choose_quality(sink: Sink, restored: np.ndarray, decoded: np.ndarray, info: Info) -> int | None:
    """The lowest that keeps most of the gain on these samples. None if even the best would spend it."""
    codec, colours = module_of(sink), info.colour_channels
    bare = dataclasses.replace(info, channels=colours, metadata=Metadata(info.metadata.icc, cicp=info.metadata.cicp))
    (restored, own), (decoded, _) = (_own_depth(sink, each[..., :colours], bare) for each in (restored, decoded))
    change = np.mean(np.square(restored.astype(np.float32) - decoded))

    @functools.cache
    def error(quality: int) -> float:
        again = np.atleast_3d(codec.decode(codec.encode(restored, own, quality, b"")))
        return float(np.mean(np.square(again[..., :colours].astype(np.float32) - restored)))

    best = LOSSLESS - sink.has_lossless
    if not change or error(best) > _TOO_DEAR * change:
        return LOSSLESS if sink.has_lossless else None
    allowed = max(_AFFORDABLE * change, error(best) + _AFFORDABLE * change / 2)
    return _LOWEST + bisect_left(range(_LOWEST, best), True, key=lambda quality: error(quality) <= allowed)
