"""One plane's levels as Zarr arrays. A task writes one whole chunk; a rerun only those missing or damaged.

For a TIFF, workers also compress squares of its tiles into packs, so that its one writer only copies bytes.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import storage
from ..errors import OutputError, printable, writing
from ..formats.layout import Layout
from ..geometry import Box, tiles
from ..picture.source import Info
from ..picture.stack import Arrangement
from ..storage.ownership import Origin
from .chunks import chunk_files, create_array, is_written, open_array, opened_on_worker
from .resumable import Workspace
from .tiles import Tile

_SMALLEST_LEVEL = 256
PACK_SIDE = 4 * Layout.tile_side


def level_shapes(shape: tuple[int, int], *, is_flat: bool) -> tuple[tuple[int, int], ...]:
    shapes = [shape]
    while not is_flat and max(shapes[-1]) > _SMALLEST_LEVEL:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return tuple(shapes)


def _sum_of_four(values: np.ndarray) -> np.ndarray:
    rows = np.add(values[0::2], values[1::2], dtype=np.result_type(values.dtype, np.float32))
    return rows[:, 0::2] + rows[:, 1::2]


def halve(pixels: np.ndarray, info: Info) -> np.ndarray:
    """Reduce (H, W, C) pixels to half their size, by the mean of those that hold data. Labels have no mean."""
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
    """The levels of one plane in a workspace. It can be sent to a worker."""

    workspace: Workspace
    origin: Origin | None
    prefix: str  # of its names within the workspace
    layout: Layout
    shapes: tuple[tuple[int, int], ...]
    side: int  # of a chunk
    arrangement: Arrangement  # of the arrays, which may hold other planes too
    plane: int
    resumes: bool

    @property
    def info(self) -> Info:
        return self.layout.info

    def _location(self, level: int) -> str:
        return f"{self.workspace.folder}/{self.prefix}{level}"

    def _array_layout(self, level: int) -> dict[str, Any]:
        lead, shape = self.arrangement.lead, self.shapes[level]
        return {
            "shape": (*lead.values(), *shape),
            "chunks": (*(each.stop for each in self.arrangement.index(0)), *(min(self.side, each) for each in shape)),
            "dtype": self.layout.array_dtype,
        }

    def has_array(self, level: int) -> bool:
        with contextlib.suppress(OSError, ValueError):
            array = open_array(self._location(level))
            return all(getattr(array, name) == value for name, value in self._array_layout(level).items())
        return False

    def create(self, layout: Layout) -> None:
        """Create the arrays that are missing. `layout` has all the metadata, some of which goes with each array."""
        with writing(self.workspace.name):
            for level in range(len(self.shapes)):
                if not self.has_array(level):
                    names = (*self.arrangement.lead, "y", "x")
                    arguments = self._array_layout(level) | layout.array_arguments(level)
                    create_array(self._location(level), compress=True, dimension_names=names, **arguments)

    def _opened(self, level: int) -> contextlib.AbstractContextManager[Any]:
        return opened_on_worker(self._location(level), self.workspace.name)

    def _region(self, box: Box) -> tuple[slice, ...]:
        return *self.arrangement.index(self.plane), *box.slices

    def _read(self, array: Any, box: Box) -> np.ndarray:
        return np.moveaxis(array[self._region(box)].reshape(-1, *box.shape), 0, -1)

    def read(self, level: int, box: Box) -> np.ndarray:
        with self._opened(level) as array:
            self._require(level, array, box)
            return self._read(array, box)

    def _write(self, array: Any, box: Box, pixels: np.ndarray) -> None:
        self.workspace.check()
        region = self._region(box)
        array[region] = np.moveaxis(pixels, -1, 0).reshape([each.stop - each.start for each in region])

    def _is_kept(self, level: int, array: Any, box: Box) -> bool:
        return self.resumes and is_written(self._location(level), array, self._region(box))

    def _gone(self) -> OutputError:
        return OutputError(
            f"{printable(self.workspace.name)}: finished chunks have vanished; run the same command again"
        )

    def _require(self, level: int, array: Any, box: Box) -> None:
        """Raise if a chunk of the box is missing, which Zarr would read as black."""
        if not all(storage.exists(f"{self._location(level)}/{each}") for each in chunk_files(array, self._region(box))):
            raise self._gone()

    def require_all(self) -> None:
        """Raise if a chunk of any plane in the arrays is missing."""
        for level in range(len(self.shapes)):
            with self._opened(level) as array:
                stored = {name for name, size in storage.files_below(self._location(level)) if size}
                if not stored.issuperset(chunk_files(array, (slice(None),) * array.ndim)):
                    raise self._gone()

    def write_tile(self, tile: Tile) -> bool:
        """Restore a tile into level 0. Return True if an earlier run had written it."""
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
        """Write a chunk from those of the level below."""
        with self._opened(level) as array, self._opened(level - 1) as finer:
            if self._is_kept(level, array, box):
                return
            pixels, whole = np.empty((*box.shape, self.info.result_channels), array.dtype), self.shapes[level - 1]
            for quarter in tiles(box.shape, -(-self.side // 2)):  # one chunk at a time, to stay small
                below = Box(*(2 * (edge + start) for edge, start in zip(quarter, box[:2] * 2, strict=True)))
                self._require(level - 1, finer, below := below.clipped(Box.around(whole)))
                pixels[quarter.slices] = halve(self._read(finer, below), self.info)
            self._write(array, box, pixels)

    def parent_chunk(self, level: int, box: Box) -> tuple[Box, int]:
        """Return the chunk of the next level that this one goes into, and how many do."""
        top, left = (start // (2 * self.side) * self.side for start in box[:2])
        parent = Box(top, left, top + self.side, left + self.side).clipped(Box.around(self.shapes[level + 1]))
        height, width = self.shapes[level]
        return parent, (1 + (2 * top + self.side < height)) * (1 + (2 * left + self.side < width))

    def _pack_name(self, level: int, box: Box) -> str:
        return f"{self.prefix}packs/{level}-{box.top}-{box.left}"

    def write_pack(self, level: int, box: Box) -> None:
        """Compress a square of TIFF tiles, row by row. Each tile is two items: its pixels and its mask."""
        if not (self.resumes and self.workspace.find_pack(self._pack_name(level, box))):
            parts = itertools.chain.from_iterable(self.layout.compress_tiles(self.read(level, box)))
            self.workspace.write_pack(self._pack_name(level, box), [{"data": part} for part in parts])

    def packed_tiles(self, level: int) -> Iterator[tuple[bytes, bytes]]:
        """Yield the compressed pixels and mask of a level's TIFF tiles, row by row."""
        for _, boxes in itertools.groupby(tiles(self.shapes[level], PACK_SIDE), lambda box: box.top):
            names = {self._pack_name(level, box): -(-box.shape[0] // Layout.tile_side) for box in boxes}
            packs = {name: np.reshape(self.workspace.pack_ranges(name), (rows, -1, 2)) for name, rows in names.items()}
            for row in zip(*packs.values(), strict=True):
                for name, ranges in zip(packs, row, strict=True):
                    parts = storage.read_ranges(f"{self.workspace.folder}/{name}", list(map(tuple, ranges.tolist())))
                    yield from zip(parts[::2], parts[1::2], strict=True)
