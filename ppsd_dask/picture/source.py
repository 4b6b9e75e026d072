"""An opened image: what it is, and how to get any window of it in the codec's own terms."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..geometry import Box, Grid
from ..solver.features import Past
from ..solver.planes import CodedPlane, decode_planes
from .colour import ColourSpace
from .metadata import Metadata
from .samples import Calibration, Range, Stretch
from .samples import Samples as Samples

MARGIN = 2  # valid pixels this near to invalid ones are left as decoded, so that nothing bleeds into them

COLOUR_CHANNELS = {"grey": 1, "rgb": 3, "cmyk": 4}
NO_CODING = "no sign of lossy compression was found; if it looks damaged, try --assume-quality 50"
_MOST_PADDING = 64  # bytes that cameras leave after an image
_NOUNS = {"t": "time point", "c": "channel", "z": "slice"}
_BAND_ROWS = 64  # colour conversion in bands stays in the cache


@dataclass(frozen=True, eq=False, repr=False)
class CodingFacts(dict[str, Any]):
    """An image's codec and coding parameters. To users and to JSON it is a dict of those that are not None."""

    codec: str | None = None
    bpp: float | None = None  # JPEG 2000's rate
    qp: float | None = None  # HEVC
    quality: int | None = None
    q_index: int | None = None  # AV1 and VP8
    tables: str | None = None  # JPEG's: standard or custom
    step: float | None = None  # of the quantiser, on the working scale; 0 if lossless
    wavelet: str | None = None
    subsampling: str | None = None
    given: str | None = None  # the codec that the user named
    hidden_jpeg: bool | None = None  # the facts above are those of a JPEG that the pixels once were
    grid_offset: dict[str, int] | None = None  # of that JPEG's blocks
    past: list[dict[str, Any]] | None = None  # what was found of earlier damage

    def __post_init__(self) -> None:
        values = ((each.name, getattr(self, each.name)) for each in dataclasses.fields(self))
        self.update((name, value) for name, value in values if value is not None)

    def but(self, **changes: Any) -> "CodingFacts":
        return dataclasses.replace(self, **changes)


def _grown(marked: np.ndarray) -> np.ndarray:
    for _ in range(MARGIN):
        padded = np.pad(marked, 1)
        rows = padded[:-2] | padded[1:-1] | padded[2:]
        marked = rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
    return marked


@dataclass(frozen=True)
class Validity:
    """Which pixels of one window hold data."""

    valid: np.ndarray  # (H, W) of bool, by the mask and the stored tiles
    decoded: np.ndarray | None  # (H, W, C) as any reader gives it; None if nothing needs protecting
    mask: np.ndarray | None = None  # the file's own, which the result carries on

    def protect(
        self, pixels: np.ndarray, decoded: np.ndarray, inside: tuple[slice, slice], nodata: float | None
    ) -> None:
        """Undo the restoring of `pixels` where there is no data. `decoded` and `nodata` are on their scale."""
        is_blank = np.isnan(decoded) if nodata is None else np.isnan(decoded) | (decoded == nodata)
        kept = _grown(~self.valid | is_blank.all(axis=2))[inside][..., None] | is_blank[inside]
        if nodata is not None:
            kept |= pixels == nodata  # a measurement must not turn into the mark for none
        np.copyto(pixels, decoded[inside], where=kept)


class Payload(str):
    """The name of data beside a file's main image that no writer keeps, such as a second view or a video clip."""


@dataclass(frozen=True)
class Info:
    """What is known of an image without its pixels."""

    format: str
    shape: tuple[int, int]  # as stored, before `orientation` is applied
    channels: int  # alpha included
    colour: str = "grey"  # grey, rgb or cmyk; there may be further channels
    samples: Samples = field(default_factory=lambda: Samples.of_bits(8))
    orientation: int = 1
    metadata: Metadata = field(default_factory=Metadata)
    coding: CodingFacts = field(default_factory=CodingFacts)
    bpp: float | None = None
    unchanged: str | None = None  # why there is nothing to restore
    notes: tuple[str, ...] = ()
    has_bands: bool = False  # the further channels are data, such as infrared, and not one alpha channel
    left_out: tuple[str, ...] = ()  # what no result keeps: each a `Payload`, or else a piece of metadata
    premultiplied: bool = False  # the colours are coded multiplied by alpha; a result's are not
    nodata: float | None = None
    has_mask: bool = False  # a result carries it as one more channel, after `channels`
    is_sparse: bool = False  # some tiles are not stored
    is_tiled: bool = False
    holds_labels: bool = False  # its numbers are classes, which must be neither averaged nor coded with loss
    calibration: Calibration | None = None  # of a measurement, whose stored numbers a result keeps
    range: Range | None = None  # that of deep data, where it is not simply black to white; see `pixels.with_used_range`

    @property
    def pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def colour_channels(self) -> int:
        return COLOUR_CHANNELS[self.colour]

    @property
    def has_alpha(self) -> bool:
        return self.channels > self.colour_channels and not self.has_bands

    @property
    def result_channels(self) -> int:
        return self.channels + self.has_mask

    @property
    def upright_shape(self) -> tuple[int, int]:
        return (self.shape[1], self.shape[0]) if self.orientation >= 5 else self.shape

    @property
    def payloads(self) -> tuple[Payload, ...]:
        return tuple(each for each in self.left_out if isinstance(each, Payload))

    @property
    def messages(self) -> tuple[str, ...]:
        lost = [f"left out of the result: {', '.join(self.left_out)}"] if self.left_out else []
        return (*lost, *self.notes, *([f"left unchanged: {self.unchanged}"] if self.unchanged else []))

    def with_note(self, note: str) -> "Info":
        return replace(self, notes=(*self.notes, note))

    def as_stored(self) -> "Info":
        """Return the info for pixels that are not turned upright, whose metadata still tells how to show them."""
        metadata = replace(self.metadata.oriented(self.orientation), keeps_orientation=True)
        return replace(self, orientation=1, metadata=metadata)

    def bare(self) -> "Info":
        """Return a light copy with all that a worker needs to make a patch."""
        return Info(self.format, self.shape, self.channels, self.colour, self.samples, range=self.range)


def colour_of(channels: int) -> str:
    return "grey" if channels < 3 else "rgb"


def further(count: int, what: str) -> tuple[Payload, ...]:
    return (Payload(f"{count} further {what}{'s' * (count > 1)}"),) if count > 0 else ()


def trailing(trailer: bytes) -> tuple[Payload, ...]:
    """Name the bytes that follow a file's image, unless they are padding."""
    is_padding = len(trailer.strip(b"\0\xff")) <= _MOST_PADDING
    return () if is_padding else (Payload(f"{len(trailer):,} bytes that follow the image"),)


@dataclass(frozen=True)
class Patch:
    """One window of an image, as the planes that its codec held."""

    box: Box  # may start before the image does, on the codec's grid
    planes: tuple[CodedPlane, ...]
    colour: ColourSpace
    carried: np.ndarray | None = None  # (H, W, C): the channels that are copied as they are
    past: Past | None = None
    insets: tuple[tuple[Box, "Patch"], ...] = ()  # rectangles that are restored in a way of their own
    stretch: Stretch | None = None

    def store(self, planes: Sequence[np.ndarray], box: Box, samples: Samples, out: np.ndarray) -> None:
        """Turn the part `box` of this patch's restored planes into the colour channels of `out`."""
        rows, columns = box.relative_to(self.box).slices
        for top in range(0, len(out), _BAND_ROWS):
            band = slice(rows.start + top, min(rows.start + top + _BAND_ROWS, rows.stop))
            for number, channel in enumerate(self.colour.merge([plane[band, columns] for plane in planes])):
                place = out[top : top + _BAND_ROWS, :, number]
                if self.stretch:
                    stored = self.stretch.undo(channel, (band, columns, number))
                    place[...] = samples.convert(stored, self.stretch.samples)
                else:
                    samples.store(channel, place)

    def decode(self) -> list[np.ndarray]:
        """Return the colour channels as an ordinary decoder makes them, before rounding."""
        planes = [np.clip(each, 0, 255) for each in decode_planes(self.planes, self.box.shape)]
        return [np.clip(each, 0, 255) for each in self.colour.merge(planes)]


def _decode(load: Callable[[], Patch], box: Box, info: Info) -> np.ndarray:
    patch = load()
    inside, count = box.relative_to(patch.box).slices, len(patch.planes)
    pixels = np.empty((*box.shape, info.channels), info.samples.dtype)
    for number, channel in enumerate(patch.decode() if count else ()):
        info.samples.store(channel[inside], pixels[..., number])
    if patch.carried is not None:
        pixels[..., count:] = patch.carried[inside]
    return pixels


@dataclass(frozen=True)
class Stack:
    """The planes of an image that has several: time points, channels, slices or pages."""

    axes: str  # those of "tcz" that the file has, in that order
    shape: tuple[int, ...]
    planes: Sequence[Callable[[], "Source"]]  # each opens a plane, on any worker; the last axis runs fastest
    are_pages: bool = False  # of a plain TIFF, which are laid along z
    is_uniform: bool = True  # only pages may differ in size or type

    def __str__(self) -> str:
        if self.are_pages:
            return f"{len(self.planes)} pages"
        parts = [f"{size} {_NOUNS[axis]}s" for axis, size in zip(self.axes, self.shape, strict=True) if size > 1]
        return parts[0] if len(parts) == 1 else f"{math.prod(self.shape)} planes ({' by '.join(parts)})"


class Source(ABC):
    """An opened image, which gives any window of itself as a `Patch` or as decoded pixels."""

    info: Info
    grid: Grid
    halo: int  # how far beyond a tile its codec's step looks
    stack: Stack | None = None  # if it has several planes
    pasts: tuple[Past, ...] = ()  # those that its patches may have, which call for other restorers
    streamed = False  # whether windows are read from storage by the task that needs them
    validity: Callable[[Box], Callable[[], Validity]] | None = None  # like `loader`, if some pixels may hold no data

    @abstractmethod
    def loader(self, window: Box) -> Callable[[], Patch]:
        """Return a function that loads a window on any worker, and holds no more of the image than that."""

    def decoder(self, box: Box) -> Callable[[], np.ndarray]:
        """Return a function that gives a window's (H, W, C) pixels on any worker, as an ordinary decoder would."""
        load = self.loader(box.grown(2, self.grid).clipped(Box.around(self.info.shape)))
        return partial(_decode, load, box, self.info.bare())

    def decoded(self, box: Box) -> np.ndarray:
        return np.atleast_3d(self.decoder(box)())

    def plane_openers(self) -> Sequence[Callable[[], "Source"]]:
        """Return a function for each plane that opens it."""
        return [lambda: self]

    def map_planes(self, prepare: Callable[["Source"], "Source"]) -> "Source":
        """Apply `prepare` to each plane: at once to a single one, and to those of a stack when they are opened."""
        return prepare(self)

    def first_plane(self) -> "Source":
        """Return the first plane as an image of its own, with the whole file's metadata."""
        return self

    def add_note(self, note: str) -> None:
        self.info = self.info.with_note(note)

    def window(self, box: Box) -> Box:
        return box.grown(self.halo, self.grid).clipped(Box.around(self.info.shape))


def output_samples(info: Info, depth: int | str | None) -> Samples:
    if depth is None:
        return info.samples
    return info.samples.unshifted if depth == "native" else Samples.of_bits(int(depth))


def result_info(info: Info, samples: Samples) -> Info:
    """Return the info of the pixels that tiles make."""
    nodata = info.nodata
    if nodata is not None:
        nodata = float(samples.convert(np.full(1, nodata, info.samples.dtype), info.samples)[0])
    return dataclasses.replace(info, samples=samples, nodata=nodata, premultiplied=False, range=None)
