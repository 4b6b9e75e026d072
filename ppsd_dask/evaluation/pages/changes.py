"""Where a result differs from its input, without holding more of a slide than a few windows."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...engine.memory import as_decoded
from ...engine.opening import first_plane
from ...engine.plan import make_plan
from ...engine.settings import Settings
from ...formats import open_source
from ...kernels.filters import shrink
from ...picture.geometry import Box, spread_boxes, tiles
from ...picture.limits import Limits
from ...picture.source import Samples, Source
from ...storage import Location
from .page import as_shown

_CROP_SIDE = 256
_MAP_SIDE = 256  # cells
_MAPPED_WHOLE = 30_000_000  # pixels; a larger picture is sampled
_WINDOWS, _WINDOW_SIDE = 16, 64  # along each side of such a picture


@dataclass(frozen=True)
class Crop:
    box: Box
    before: np.ndarray
    after: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return np.square(self.after.astype(np.float32) - self.before).mean(axis=2)

    @property
    def change(self) -> float:
        """The root mean square, in levels."""
        return float(np.sqrt(self.squares.mean()))


@dataclass(frozen=True)
class Pair:
    given: Source
    result: Source
    box: Box  # of the input that the result shows

    @classmethod
    def open(cls, given: Location, result: Location, settings: Settings) -> "Pair":
        limits = Limits(settings.max_pixels, salvage=settings.salvage)
        before, after = (first_plane(open_source(each, limits), None) for each in (given, result))
        native = before.info.samples.unshifted
        if settings.depth == "native" and after.info.samples == Samples.of_bits(8 * native.dtype.itemsize):
            after.info = dataclasses.replace(after.info, samples=native)  # the file does not tell its white
        return cls(before, after, make_plan(before, settings).box)

    def _shown(self, source: Source, box: Box) -> np.ndarray:
        """Deep data is shown in the range that the input uses."""
        used, samples = self.given.info.range, self.given.info.samples
        if used is None:
            return as_shown(as_decoded(source, box, Samples.of_bits(8)), source.info)
        levels = (as_decoded(source, box, samples).astype(np.float32) - used.low) / used.level
        return as_shown(np.rint(np.clip(np.nan_to_num(levels), 0, 255)).astype(np.uint8), source.info)

    def crop(self, box: Box) -> Crop:
        return Crop(box, self._shown(self.given, box.moved(self.box)), self._shown(self.result, box))

    def most_changed(self) -> Crop:
        return max(map(self.crop, spread_boxes(self.box.shape, _CROP_SIDE, 5)), key=lambda crop: crop.change)

    def change_map(self) -> np.ndarray:
        """The root mean square of the change in each cell of a grid over the whole result."""
        shape = self.box.shape
        if self.box.area > _MAPPED_WHOLE:
            boxes = spread_boxes(shape, _WINDOW_SIDE, _WINDOWS)
            return np.reshape([self.crop(box).change for box in boxes], (len({box.top for box in boxes}), -1))
        cell = -(-max(shape) // _MAP_SIDE)
        squares = np.empty([-(-side // cell) for side in shape], np.float32)
        for box in tiles(shape, cell * -(-1024 // cell)):
            means = shrink(self.crop(box).squares, (cell, cell))
            squares[box.top // cell :, box.left // cell :][: means.shape[0], : means.shape[1]] = means
        return np.sqrt(squares)
