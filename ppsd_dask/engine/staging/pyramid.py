"""One plane's levels as Zarr arrays. A task writes one whole chunk; a rerun only those missing or damaged."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import storage
from ...errors import OutputError, printable, writing
from ...formats.layout import Layout
from ...picture.geometry import Box, tiles
from ...picture.source import Info
from ...picture.stack import Arrangement
from ...storage.origin import Origin
from ..chunks import chunk_files, create_array, is_written, open_array, opened_on_worker
from ..tiles import Tile
from .workspace import Workspace

_SMALLEST_LEVEL = 256


def level_shapes(shape: tuple[int, int], *, is_flat: bool) -> tuple[tuple[int, int], ...]:
    shapes = [shape]
    while not is_flat and max(shapes[-1]) > _SMALLEST_LEVEL:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return tuple(shapes)


def _sum_of_four(values: np.ndarray) -> np.ndarray:
    rows = np.add(values[0::2], values[1::2], dtype=np.result_type(values.dtype, np.float32))
    return rows[:, 0::2] + rows[:, 1::2]


def halve(pixels: np.ndarray, info: Info) -> np.ndarray:
    """Means of those pixels that hold data. Labels have no mean."""
    if info.holds_labels:
        return pixels[::2, ::2]
    planes = np.moveaxis(pixels, 2, 0)  # as the store holds them: NumPy is slow along an axis of three
    even = np.moveaxis(np.pad(planes, ((0, 0), (0, len(pixels) % 2), (0, pixels.shape[1] % 2)), mode="edge"), 0, 2)
    mean = _sum_of_four(even) / 4
    if info.has_mask or info.nodata is not None or pixels.dtype.kind == "f":
        valid = (even != info.nodata) & np.isfinite(even) & (even[..., -1:] > 0 if info.has_mask else True)
        counts = _sum_of_four(valid)
        np.divide(_sum_of_four(np.where(valid, even, 0)), counts, out=mean, where=counts > 0)
    return (mean if pixels.dtype.kind == "f" else np.rint(mean)).astype(pixels.dtype)


@dataclass(frozen=True)
class Pyramid:
    space: Workspace
    origin: Origin | None
    folder: str
    layout: Layout
    shapes: tuple[tuple[int, int], ...]
    side: int  # of a chunk
    arrangement: Arrangement  # of the arrays, which may hold other planes too
    plane: int
    resumes: bool

    @property
    def info(self) -> Info:
        return self.layout.info

    def _array_layout(self, level: int) -> dict[str, Any]:
        lead, shape = self.arrangement.lead, self.shapes[level]
        return {
            "shape": (*lead.values(), *shape),
            "chunks": (*(each.stop for each in self.arrangement.index(0)), *(min(self.side, each) for each in shape)),
            "dtype": self.info.samples.dtype,
        }

    def has_array(self, level: int) -> bool:
        with contextlib.suppress(OSError, ValueError):
            array = open_array(f"{self.folder}/{level}")
            return all(getattr(array, name) == value for name, value in self._array_layout(level).items())
        return False

    def create(self, layout: Layout) -> None:
        """`layout` has all the metadata, some of which goes with each array."""
        with writing(self.space.name):
            for level in range(len(self.shapes)):
                if not self.has_array(level):
                    names = (*self.arrangement.lead, "y", "x")
                    arguments = self._array_layout(level) | layout.array_arguments(level)
                    create_array(f"{self.folder}/{level}", compress=True, dimension_names=names, **arguments)

    def _opened(self, level: int) -> contextlib.AbstractContextManager[Any]:
        return opened_on_worker(f"{self.folder}/{level}", self.space.name)

    def _region(self, box: Box) -> tuple[slice, ...]:
        return *self.arrangement.index(self.plane), *box.slices

    def _read(self, array: Any, box: Box) -> np.ndarray:
        return np.moveaxis(array[self._region(box)].reshape(-1, *box.shape), 0, -1)

    def read(self, level: int, box: Box) -> np.ndarray:
        with self._opened(level) as array:
            self._require(level, array, box)
            return self._read(array, box)

    def _write(self, array: Any, box: Box, pixels: np.ndarray) -> None:
        self.space.check()
        region = self._region(box)
        array[region] = np.moveaxis(pixels, -1, 0).reshape([each.stop - each.start for each in region])

    def _is_kept(self, level: int, array: Any, box: Box) -> bool:
        return self.resumes and is_written(f"{self.folder}/{level}", array, self._region(box))

    def _gone(self) -> OutputError:
        return OutputError(f"{printable(self.space.name)}: finished chunks have vanished; run the same command again")

    def _require(self, level: int, array: Any, box: Box) -> None:
        """Zarr would read a missing chunk as black."""
        if not all(storage.exists(f"{self.folder}/{level}/{each}") for each in chunk_files(array, self._region(box))):
            raise self._gone()

    def require_all(self) -> None:
        """The chunks of every plane in the arrays."""
        for level in range(len(self.shapes)):
            with self._opened(level) as array:
                stored = {name for name, size in storage.files_below(f"{self.folder}/{level}") if size}
                if not stored.issuperset(chunk_files(array, (slice(None),) * array.ndim)):
                    raise self._gone()

    def write_tile(self, tile: Tile) -> bool:
        """Tells whether an earlier run had written it."""
        with self._opened(0) as array:
            if self._is_kept(0, array, tile.box):
                return True
        try:
            pixels = tile.restore()[0]
        finally:  # a read from a file that was replaced may fail as well as succeed
            if self.origin:
                self.origin.check_quickly()
        with self._opened(0) as array:
            self._write(array, tile.box, pixels)
        return False

    def write_reduced(self, level: int, box: Box) -> None:
        with self._opened(level) as array, self._opened(level - 1) as finer:
            if self._is_kept(level, array, box):
                return
            pixels, whole = np.empty((*box.shape, self.info.result_channels), array.dtype), self.shapes[level - 1]
            for quarter in tiles(box.shape, -(-self.side // 2)):  # one chunk at a time, to stay small
                below = Box(*(2 * (edge + start) for edge, start in zip(quarter, box[:2] * 2, strict=True)))
                self._require(level - 1, finer, below := below.clipped(Box.around(whole)))
                pixels[quarter.slices] = halve(self._read(finer, below), self.info)
            self._write(array, box, pixels)

    def above(self, level: int, box: Box) -> tuple[Box, int]:
        """The chunk of the next level that this one goes into, and how many do."""
        top, left = (start // (2 * self.side) * self.side for start in box[:2])
        parent = Box(top, left, top + self.side, left + self.side).clipped(Box.around(self.shapes[level + 1]))
        height, width = self.shapes[level]
        return parent, (1 + (2 * top + self.side < height)) * (1 + (2 * left + self.side < width))

    def boxes(self, side: int, first_level: int = 0) -> Iterator[tuple[int, Box]]:
        return (
            (level, box) for level in range(first_level, len(self.shapes)) for box in tiles(self.shapes[level], side)
        )
