"""Pictures that arrive as decoded pixels, and the `Coding` that takes them back to their codec's planes."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..codecs.base import Codec, FileCodec, to_bytes
from ..solver.planes import CodedPlane
from .colour import SEPARATE, ColourSpace
from .facts import CodingFacts
from .geometry import Box, Grid, sample_boxes, tiles
from .samples import Stretch
from .source import Info, Patch, Source

WindowReader = Callable[[Box], np.ndarray]
Sample = tuple[Box, list[np.ndarray]]  # a window, and its colour channels on the scale 0..255


class Windows(ABC):
    """A window reader that is too large to send to every task."""

    @abstractmethod
    def reader(self, box: Box) -> Callable[[], np.ndarray]:
        """Holds only what that window needs."""

    def __call__(self, box: Box) -> np.ndarray:
        return self.reader(box)()


class _DecodedWindows(Windows):
    def __init__(self, source: Source) -> None:
        self.source = source

    def reader(self, box: Box) -> Callable[[], np.ndarray]:
        return self.source.decoder(box)


class Coding(ABC):
    """A codec at an operating point that holds for the whole picture, however it is tiled."""

    colour: ColourSpace
    halo: int

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @abstractmethod
    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        """For a window that starts on the grid."""

    @abstractmethod
    def describe(self) -> CodingFacts: ...

    @property
    def nothing_to_gain(self) -> str | None:
        """A reason to leave the picture alone."""
        return None


def colour_channels(pixels: np.ndarray, info: Info) -> list[np.ndarray]:
    """On the working scale 0..255."""
    channels, scale = np.atleast_3d(pixels), info.range or info.samples
    return [scale.to_scale(channels[..., number]) for number in range(info.colour_channels)]


def make_patch(pixels: np.ndarray, window: Box, info: Info, coding: Coding | None) -> Patch:
    pixels = np.atleast_3d(pixels)
    if coding is None:
        return Patch(window, (), SEPARATE, pixels)
    box = window.grown(0, coding.grid)._replace(bottom=window.bottom, right=window.right)
    if box != window:
        pixels = np.pad(pixels, ((window.top - box.top, 0), (window.left - box.left, 0), (0, 0)), mode="symmetric")
    planes = coding.planes(colour_channels(pixels, info), box)
    alpha = pixels[..., info.colour_channels :] if info.channels > info.colour_channels else None
    stretch = Stretch(info.range, info.samples, pixels) if info.range else None
    return Patch(box, tuple(planes), coding.colour, alpha, stretch=stretch)


def _read_patch(read: Callable[[], np.ndarray], window: Box, info: Info, coding: Coding | None) -> Patch:
    return make_patch(read(), window, info, coding)


def read_window(pixels: np.ndarray | WindowReader, box: Box) -> np.ndarray:
    return pixels(box) if callable(pixels) else pixels[box.slices]


def take_samples(pixels: np.ndarray | WindowReader, info: Info) -> list[Sample]:
    return [(box, colour_channels(read_window(pixels, box), info)) for box in sample_boxes(info.shape)]


class PixelSource(Source):
    """`pixels` is the whole array, or a function that reads a window on any worker."""

    def __init__(self, info: Info, pixels: np.ndarray | WindowReader, coding: Coding | None) -> None:
        if not callable(pixels) and np.atleast_3d(pixels).shape != (*info.shape, info.channels):
            raise ValueError("the pixels differ in size from the header")
        if coding:
            described = CodingFacts(**(coding.describe() | info.coding))
            info = dataclasses.replace(info, coding=described, unchanged=info.unchanged or coding.nothing_to_gain)
        self.info, self.pixels, self.streamed = info, pixels, callable(pixels)
        self.file_coding = coding  # also where it is too fine to be undone
        self.coding = None if info.unchanged else coding
        self.grid, self.halo = (self.coding.grid, self.coding.halo) if self.coding else (Grid(), 0)

    def decoder(self, box: Box) -> Callable[[], np.ndarray]:
        if isinstance(self.pixels, Windows):
            return self.pixels.reader(box)
        return partial(self.pixels, box) if callable(self.pixels) else partial(np.atleast_3d, self.pixels[box.slices])

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(_read_patch, self.decoder(window), window, self.info.bare(), self.coding)


def pixels_of(source: Source) -> np.ndarray | WindowReader:
    """For a `PixelSource` of the same picture."""
    if isinstance(source, PixelSource):
        return source.pixels
    if source.streamed:
        return _DecodedWindows(source)
    pixels = np.empty((*source.info.shape, source.info.channels), source.info.samples.dtype)
    for box in tiles(source.info.shape, 1024):
        pixels[box.slices] = source.decoded(box)
    return pixels


def rate_of(codec: Codec, samples: Sequence[Sample]) -> float | None:
    """Coding decoded pixels again at the same setting takes very nearly the bits that the original took."""
    if not isinstance(codec, FileCodec) or len(samples[0][1]) not in (1, 3):
        return None
    images = [to_bytes(np.dstack(window) if len(window) > 1 else window[0]) for _, window in samples]
    return float(np.mean([8 * len(codec.encode(image)) / (image.shape[0] * image.shape[1]) for image in images]))
