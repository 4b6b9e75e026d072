"""Formats with a quality. Each module has `encode(pixels, info, quality, stamp)` and `decode(data)`."""

import dataclasses
import functools
import importlib
from bisect import bisect_left
from typing import Any

import numpy as np

from ...picture.metadata import Metadata
from ...picture.source import Info, Samples
from .. import FORMATS

LOSSLESS = 100
_LOWEST = 40
# Of the energy of the restoration's change, which is about what it gained.
_AFFORDABLE, _TOO_DEAR = 0.11, 0.5


def _module(kind: str) -> Any:
    return importlib.import_module(f".{FORMATS[kind].module}", __name__)


def _own_depth(kind: str, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    """These formats state their depth, so odd ones are not shifted up."""
    bits = max(8, info.samples.bits + (info.samples.bits % 2 if kind in ("avif", "heic") else 0))
    samples = Samples.of_bits(bits).unshifted
    return np.ascontiguousarray(samples.convert(pixels, info.samples)), dataclasses.replace(info, samples=samples)


def encode(kind: str, pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    return _module(kind).encode(*_own_depth(kind, pixels, info), quality, stamp)


def choose_quality(kind: str, restored: np.ndarray, decoded: np.ndarray, info: Info) -> int | None:
    """The lowest that keeps most of the gain on these samples. None if even the best would spend it."""
    form, colours = FORMATS[kind], info.colour_channels
    bare = dataclasses.replace(info, channels=colours, metadata=Metadata(icc=info.metadata.icc))
    (restored, own), (decoded, _) = (_own_depth(kind, each[..., :colours], bare) for each in (restored, decoded))
    change = np.mean(np.square(restored.astype(np.float32) - decoded))

    @functools.cache
    def error(quality: int) -> float:
        again = np.atleast_3d(_module(kind).decode(_module(kind).encode(restored, own, quality, b"")))
        return float(np.mean(np.square(again[..., :colours].astype(np.float32) - restored)))

    best = LOSSLESS - form.has_lossless
    if not change or error(best) > _TOO_DEAR * change:
        return LOSSLESS if form.has_lossless else None
    allowed = max(_AFFORDABLE * change, error(best) + _AFFORDABLE * change / 2)
    return _LOWEST + bisect_left(range(_LOWEST, best), True, key=lambda quality: error(quality) <= allowed)
