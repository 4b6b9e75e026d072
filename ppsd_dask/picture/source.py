"""An opened picture: what it is, and how to get any window of it in the codec's own terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..solver.planes import CodedPlane, decode_planes
from .colour import ColourSpace
from .geometry import Box, Grid
from .metadata import Metadata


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

    @property
    def pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def colour_channels(self) -> int:
        return {"grey": 1, "rgb": 3, "cmyk": 4}[self.colour]

    @property
    def upright_shape(self) -> tuple[int, int]:
        return (self.shape[1], self.shape[0]) if self.orientation >= 5 else self.shape

    @property
    def messages(self) -> tuple[str, ...]:
        return (*self.notes, f"left unchanged: {self.unchanged}") if self.unchanged else self.notes


def colour_of(channels: int) -> str:
    return "grey" if channels < 3 else "rgb"


def left_out(count: int, what: str) -> tuple[str, ...]:
    return (f"only the main picture is kept; left out: {count} further {what}{'s' * (count > 1)}",) if count > 0 else ()


@dataclass(frozen=True)
class Patch:
    box: Box  # may start before the picture does, on the codec's grid
    planes: tuple[CodedPlane, ...]
    colour: ColourSpace
    carried: np.ndarray | None = None  # (H, W, C): the channels that are copied as they are

    def decode(self) -> list[np.ndarray]:
        """The colour channels as an ordinary decoder makes them, before rounding."""
        planes = [np.clip(each, 0, 255) for each in decode_planes(self.planes, self.box.shape)]
        return [np.clip(each, 0, 255) for each in self.colour.merge(planes)]


class Source(ABC):
    info: Info
    grid: Grid
    halo: int  # how far beyond a tile its restoration looks
    streamed = False  # whether windows are read from storage by the task that needs them

    @abstractmethod
    def loader(self, window: Box) -> Callable[[], Patch]:
        """A function that can be sent to a worker, and holds no more of the picture than `window`."""

    def add_note(self, note: str) -> None:
        self.info = replace(self.info, notes=(*self.info.notes, note))

    def window(self, box: Box) -> Box:
        return box.grown(self.halo, self.grid).clipped(Box.around(self.info.shape))
