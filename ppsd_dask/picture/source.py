"""An opened picture: what it is, and how to get any window of it in the codec's own terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..solver.evidence import Past
from ..solver.planes import CodedPlane, decode_planes
from .colour import ColourSpace
from .geometry import Box, Grid
from .metadata import Metadata
from .validity import Validity

NO_CODING = "no lossy coding or JPEG history was found"


@dataclass(frozen=True)
class Samples:
    """How pixel values are stored."""

    dtype: np.dtype
    peak: float  # the value of white

    @classmethod
    def of_bits(cls, bits: int) -> "Samples":
        """Odd depths are shifted up to fill 8 or 16 bits, as Pillow and libheif do."""
        width = 8 if bits <= 8 else 16
        return cls(np.dtype(f"uint{width}"), (2**bits - 1) * 2.0 ** (width - bits))

    @property
    def bits(self) -> int:
        return round(self.peak).bit_count() if self.dtype.kind == "u" else 8 * self.dtype.itemsize

    @property
    def shift(self) -> int:
        """By how many bits an odd depth was shifted up."""
        return 8 * self.dtype.itemsize - self.bits if self == Samples.of_bits(self.bits) else 0

    @property
    def unshifted(self) -> "Samples":
        return Samples(self.dtype, self.peak / 2**self.shift)

    def to_scale(self, values: np.ndarray) -> np.ndarray:
        """As float32 on the scale 0..255."""
        return np.multiply(values, 255 / self.peak, dtype=np.float32, order="C")

    def store(self, values: np.ndarray, out: np.ndarray) -> None:
        """The inverse of `to_scale`."""
        values = np.clip(values, 0, 255)
        if self.peak != 255:
            values = np.multiply(values, self.peak / 255, dtype=np.result_type(self.dtype, np.float32))
        out[...] = values if self.dtype.kind == "f" else np.rint(values, out=values)

    def convert(self, values: np.ndarray, source: "Samples") -> np.ndarray:
        if source == self:
            return values
        out = np.empty(values.shape, self.dtype)
        self.store(source.to_scale(values), out)
        return out


@dataclass(frozen=True)
class Info:
    format: str
    shape: tuple[int, int]  # as stored, before `orientation` is applied
    channels: int  # alpha included
    colour: str = "grey"  # grey, rgb or cmyk; there may be further channels
    samples: Samples = field(default_factory=lambda: Samples.of_bits(8))
    orientation: int = 1
    metadata: Metadata = field(default_factory=Metadata)
    coding: Mapping[str, Any] = field(default_factory=dict)  # the operating point, for people
    bpp: float | None = None
    unchanged: str | None = None  # why there is nothing to restore
    notes: tuple[str, ...] = ()
    has_bands: bool = False  # the further channels are data, such as infrared, and not one alpha channel
    left_out: tuple[str, ...] = ()  # what the file holds beside its main picture and its metadata
    premultiplied: bool = False  # the colours are coded multiplied by alpha; a result's are not
    nodata: float | None = None
    has_mask: bool = False  # a result carries it as one more channel, after `channels`
    is_sparse: bool = False  # some tiles are not stored
    is_tiled: bool = False

    @property
    def pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def colour_channels(self) -> int:
        return {"grey": 1, "rgb": 3, "cmyk": 4}[self.colour]

    @property
    def result_channels(self) -> int:
        return self.channels + self.has_mask

    @property
    def upright_shape(self) -> tuple[int, int]:
        return (self.shape[1], self.shape[0]) if self.orientation >= 5 else self.shape

    @property
    def messages(self) -> tuple[str, ...]:
        lost = [f"only the main picture is kept; left out: {', '.join(self.left_out)}"] if self.left_out else []
        return (*lost, *self.notes, *([f"left unchanged: {self.unchanged}"] if self.unchanged else []))

    def bare(self) -> "Info":
        """All that a worker needs to make a patch."""
        return Info(self.format, self.shape, self.channels, self.colour, self.samples)


def colour_of(channels: int) -> str:
    return "grey" if channels < 3 else "rgb"


def further(count: int, what: str) -> tuple[str, ...]:
    return (f"{count} further {what}{'s' * (count > 1)}",) if count > 0 else ()


@dataclass(frozen=True)
class Patch:
    box: Box  # may start before the picture does, on the codec's grid
    planes: tuple[CodedPlane, ...]
    colour: ColourSpace
    carried: np.ndarray | None = None  # (H, W, C): the channels that are copied as they are
    past: Past | None = None
    insets: tuple[tuple[Box, "Patch"], ...] = ()  # rectangles that are restored in a way of their own

    def decode(self) -> list[np.ndarray]:
        """The colour channels as an ordinary decoder makes them, before rounding."""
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


class Source(ABC):
    info: Info
    grid: Grid
    halo: int  # how far beyond a tile its restoration looks
    streamed = False  # whether windows are read from storage by the task that needs them
    validity: Callable[[Box], Callable[[], Validity]] | None = None  # like `loader`, if some pixels may hold no data

    @abstractmethod
    def loader(self, window: Box) -> Callable[[], Patch]:
        """A function that can be sent to a worker, and holds no more of the picture than `window`."""

    def decoder(self, box: Box) -> Callable[[], np.ndarray]:
        """Likewise, for (H, W, C) pixels as an ordinary decoder gives them."""
        load = self.loader(box.grown(2, self.grid).clipped(Box.around(self.info.shape)))
        return partial(_decode, load, box, self.info.bare())

    def decoded(self, box: Box) -> np.ndarray:
        return np.atleast_3d(self.decoder(box)())

    def add_note(self, note: str) -> None:
        self.info = replace(self.info, notes=(*self.info.notes, note))

    def window(self, box: Box) -> Box:
        return box.grown(self.halo, self.grid).clipped(Box.around(self.info.shape))
