"""Where a page's strips or tiles lie, so that a task can fetch its own without reading any tags."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError
from ...picture.geometry import Box
from ...storage import Location, absolute, read_ranges

_AT_ONCE = 256


@dataclass(frozen=True)
class Segments:
    location: Location
    size: tuple[int, int]
    offsets: np.ndarray  # (layers, rows, columns)
    lengths: np.ndarray  # 0 for one that is not stored
    first: tuple[int, int] = (0, 0)  # the row and column that these start at

    @classmethod
    def of(cls, location: Location, frame: Any, shift: int = 0) -> "Segments":
        page = frame.keyframe
        height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
        if min(height, width, page.imagelength, page.imagewidth) < 1:
            raise UnreadableError(f"its header gives a size of {page.imagewidth}x{page.imagelength}")
        counts = page.shaped[0], -(-page.imagelength // height), -(-page.imagewidth // width)
        if min(len(frame.dataoffsets), len(frame.databytecounts)) < math.prod(counts):
            raise UnreadableError(CUT_OFF)
        offsets, lengths = (
            np.array(each[: math.prod(counts)], np.int64).reshape(counts)
            for each in (frame.dataoffsets, frame.databytecounts)
        )
        lengths[offsets == 0] = 0
        if (offsets + shift + lengths).max() > frame.parent.filehandle.size:
            raise UnreadableError(CUT_OFF)
        return cls(
            location if isinstance(location, bytes) else absolute(location), (height, width), offsets + shift, lengths
        )

    @property
    def is_sparse(self) -> bool:
        return not self.lengths.all()

    def within(self, window: Box) -> "Segments":
        height, width = self.size
        top, left = window.top // height, window.left // width
        touched = np.s_[:, top : -(-window.bottom // height), left : -(-window.right // width)]
        offsets, lengths = self.offsets[touched].copy(), self.lengths[touched].copy()
        return dataclasses.replace(self, offsets=offsets, lengths=lengths, first=(top, left))

    def _box(self, row: int, column: int) -> Box:
        top, left = (self.first[0] + row) * self.size[0], (self.first[1] + column) * self.size[1]
        return Box(top, left, top + self.size[0], left + self.size[1])

    def fetch(self, places: Sequence[tuple[int, ...]]) -> list[bytes]:
        """The bytes of the segments at these layers, rows and columns of `offsets`."""
        ranges = [(int(self.offsets[each]), int(self.lengths[each])) for each in places]
        found = read_ranges(self.location, ranges)
        if any(len(data) < length for data, (_, length) in zip(found, ranges, strict=True)):
            raise UnreadableError(CUT_OFF)
        return found

    def read(self, at_once: int = _AT_ONCE) -> Iterator[tuple[int, Box, bytes]]:
        """The layer, place and bytes of each one that is stored."""
        places = np.argwhere(self.lengths)
        for start in range(0, len(places), at_once):
            some = [tuple(each) for each in places[start : start + at_once].tolist()]
            for (layer, row, column), data in zip(some, self.fetch(some), strict=True):
                yield layer, self._box(row, column), data

    def samples(self, count: int) -> list[bytes]:
        """Of a few stored ones, spread over the page."""
        stored = np.argwhere(self.lengths[:1])
        return self.fetch([tuple(each) for each in stored[:: -(-len(stored) // count) or 1].tolist()])

    def stored(self, window: Box) -> np.ndarray:
        found = np.ones(window.shape, bool)
        for row, column in np.argwhere(~self.lengths.any(axis=0)).tolist():
            found[self._box(row, column).clipped(window).relative_to(window).slices] = False
        return found
