"""Images that arrive as decoded pixels: their range of values, and the `Coding` that gives their codec's planes."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..codecs.base import Codec, FileCodec, to_bytes
from ..geometry import Box, Grid, sample_boxes, tiles
from ..solver.planes import CodedPlane
from .colour import SEPARATE, ColourSpace
from .samples import Range, Samples, Stretch
from .source import CodingFacts, Info, Patch, Source, Validity

WindowReader = Callable[[Box], np.ndarray]
Sample = tuple[Box, list[np.ndarray]]  # a window, and its colour channels on the scale 0..255

ValidityReader = Callable[[Box], Callable[[], Validity]]

_OUTLIERS = 0.001  # the share of values at each end that does not count, such as hot pixels
_MARGIN = 1 / 8  # of the range, at each end: for those values, and for what lies between the windows
_WELL_FILLED = 0.5  # an image that uses this much of black to white is worked on as it is


class Windows(ABC):
    """A window reader that is too large to send to every task."""

    @abstractmethod
    def reader(self, box: Box) -> Callable[[], np.ndarray]:
        """Return a function that reads one window, and holds only what that needs."""

    def __call__(self, box: Box) -> np.ndarray:
        return self.reader(box)()


class _DecodedWindows(Windows):
    def __init__(self, source: Source) -> None:
        self.source = source

    def reader(self, box: Box) -> Callable[[], np.ndarray]:
        return self.source.decoder(box)


class Coding(ABC):
    """A codec at an operating point that holds for the whole image, however it is tiled."""

    colour: ColourSpace
    halo: int

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @abstractmethod
    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        """Return the codec's planes for a window that starts on the grid."""

    @abstractmethod
    def describe(self) -> CodingFacts: ...

    @property
    def nothing_to_gain(self) -> str | None:
        """A reason to leave the image alone."""
        return None


def colour_channels(pixels: np.ndarray, info: Info) -> list[np.ndarray]:
    """Return the colour channels on the working scale 0..255."""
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
    """Return a source's decoded pixels, or a reader of their windows if it is streamed."""
    if isinstance(source, PixelSource):
        return source.pixels
    if source.streamed:
        return _DecodedWindows(source)
    pixels = np.empty((*source.info.shape, source.info.channels), source.info.samples.dtype)
    for box in tiles(source.info.shape, 1024):
        pixels[box.slices] = source.decoded(box)
    return pixels


def rate_of(codec: Codec, samples: Sequence[Sample]) -> float | None:
    """Estimate the bits per pixel by coding the samples again, which takes nearly as many as the original did."""
    if not isinstance(codec, FileCodec) or len(samples[0][1]) not in (1, 3):
        return None
    images = [to_bytes(np.dstack(window) if len(window) > 1 else window[0]) for _, window in samples]
    return float(np.mean([8 * len(codec.encode(image)) / (image.shape[0] * image.shape[1]) for image in images]))


def _values(info: Info, pixels: np.ndarray | WindowReader, validity: ValidityReader | None) -> np.ndarray:
    """Return the sorted values of the colour channels in sample windows, without those that are no data."""
    found = []
    for box in sample_boxes(info.shape):
        window = np.atleast_3d(read_window(pixels, box))[..., : info.colour_channels]
        is_data = np.isfinite(window)
        if info.nodata is not None:
            is_data &= window != info.nodata
        if validity:
            is_data &= validity(box)().valid[..., None]
        found.append(window[is_data])
    return np.sort(np.concatenate(found))


def _used_range(values: np.ndarray, samples: Samples) -> Range:
    whole = Range(0, samples.peak)
    # The least and the greatest value often mark saturation, or a gap that the file does not declare.
    inner = values[(values > values[0]) & (values < values[-1])] if values.size else values
    skipped = int(_OUTLIERS * inner.size)
    levels = np.unique(inner[skipped : inner.size - skipped]).astype(np.float64)
    if levels.size < 2:
        return whole
    low, high, spacing = float(levels[0]), float(levels[-1]), float(np.median(np.diff(levels)))
    # Data with few levels is stretched until they are those of 8 bits, where a JPEG's lattice shows, and no further.
    least = 255 * spacing
    if low >= 0 and high <= samples.peak and max(high - low, least) >= _WELL_FILLED * samples.peak:
        return whole
    if high - low <= least:
        start = 0 if low >= 0 and high <= least else low - (least - (high - low)) / 2 // spacing * spacing
        return Range(start, start + least)
    margin = _MARGIN * (high - low)
    return Range(max(low - margin, 0) if low >= 0 else low - margin, high + margin)


def with_used_range(info: Info, pixels: np.ndarray | WindowReader, validity: ValidityReader | None = None) -> Info:
    """Return the info with the range that deep data uses: heights of 200 to 420 in 16 bits are no dark image.

    The range comes from windows that depend on the image's shape alone, and so not on tiles, workers or storage.
    """
    if info.samples.dtype == np.uint8:
        return info
    found = _used_range(_values(info, pixels, validity), info.samples)
    is_plain = found == Range(0, info.samples.peak) and info.samples.fills_its_type
    return dataclasses.replace(info, range=None if is_plain else found)


def with_given_range(info: Info, pixels: np.ndarray | WindowReader) -> Info:
    """Return the info with black to white as its range, as the user's codec saw it.

    Data that goes beyond them must still be kept.
    """
    if info.samples.fills_its_type:
        return info
    values, peak = _values(info, pixels, None), info.samples.peak
    if info.samples.dtype.kind == "f":
        slack = _MARGIN * peak  # a decoder that works in floats overshoots, and that is error
        if values.size and -slack <= values[0] and values[-1] <= peak + slack and info.nodata is None:
            return info
    return dataclasses.replace(info, range=Range(0, peak))
