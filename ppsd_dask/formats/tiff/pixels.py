"""A page's strips or tiles, and its pixels window by window. A task fetches its own without reading any tags."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError, reading
from ...geometry import Box
from ...picture.colour import YCBCR
from ...picture.pixels import Windows
from ...picture.source import Samples, Validity
from ...storage import Location, absolute, name_of, read_ranges
from ..jpeg2000 import Codestream, decode_pixels, parse_codestream
from ..native import codecs, isolated

_AT_ONCE = 256

WHITE_IS_ZERO, RGB, YCBCR_CODED, MASK = 0, 2, 6, 4  # photometric interpretations
APERIO_YCBCR, _LOSSY_JPEG2000 = 33003, 33004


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
        """Return the bytes of the segments at these layers, rows and columns of `offsets`."""
        ranges = [(int(self.offsets[each]), int(self.lengths[each])) for each in places]
        found = read_ranges(self.location, ranges)
        if any(len(data) < length for data, (_, length) in zip(found, ranges, strict=True)):
            raise UnreadableError(CUT_OFF)
        return found

    def read(self, at_once: int = _AT_ONCE) -> Iterator[tuple[int, Box, bytes]]:
        """Yield the layer, place and bytes of each stored segment."""
        places = np.argwhere(self.lengths)
        for start in range(0, len(places), at_once):
            some = [tuple(each) for each in places[start : start + at_once].tolist()]
            for (layer, row, column), data in zip(some, self.fetch(some), strict=True):
                yield layer, self._box(row, column), data

    def samples(self, count: int) -> list[bytes]:
        """Return the bytes of a few stored segments, spread over the page."""
        stored = np.argwhere(self.lengths[:1])
        return self.fetch([tuple(each) for each in stored[:: -(-len(stored) // count) or 1].tolist()])

    def stored(self, window: Box) -> np.ndarray:
        found = np.ones(window.shape, bool)
        for row, column in np.argwhere(~self.lengths.any(axis=0)).tolist():
            found[self._box(row, column).clipped(window).relative_to(window).slices] = False
        return found


def codestream_in(data: bytes) -> Codestream:
    return parse_codestream(data[max(0, data.find(b"\xff\x4f\xff\x51")) :])


def is_by_libvips(compression: int, data: bytes, header: Codestream) -> bool:
    """Return True for libvips' tiles, which are called RGB but hand YCbCr to the colour transform.

    Other writers use a JP2 box or another coder.
    """
    is_like = compression == _LOSSY_JPEG2000 and data.startswith(b"\xff") and len(header.factors) == 3
    return is_like and header.comment.startswith(b"Created by OpenJPEG")


@dataclass(frozen=True)
class PagePixels(Windows):
    segments: Segments
    coding: codecs.SegmentCoding
    photometric: int
    channels: int
    samples: Samples
    blank: float  # the value of tiles that are not stored

    def _wavelet_values(self, data: bytes, header: Codestream) -> np.ndarray:
        """Decode a codestream, which may have more or fewer bits than the page says."""
        pixels, coded = decode_pixels(data, header)
        return np.atleast_3d(pixels if coded == self.samples else self._from_stored(pixels >> coded.shift))

    def _from_stored(self, values: np.ndarray) -> np.ndarray:
        """Shift an odd depth up. Lossy coding with bits to spare may overshoot white, which must not wrap round."""
        samples = self.samples
        if not samples.shift:
            return values.astype(samples.dtype, copy=False)
        return np.minimum(values.astype(samples.dtype, copy=False), int(samples.unshifted.peak)) << samples.shift

    def _decode(self, data: bytes) -> np.ndarray:
        compression = self.coding.compression
        is_ycbcr = self.photometric == YCBCR_CODED and compression not in codecs.JPEG + codecs.WEBP + codecs.JPEG_XL
        if compression in codecs.JPEG2000:
            header = codestream_in(data)
            if max(header.shape) > 2 * max(self.segments.size):
                raise UnreadableError("damaged: a tile is larger than the header says")
            pixels = self._wavelet_values(data, header)
            is_ycbcr = (is_ycbcr or compression == APERIO_YCBCR) and not header.has_colour_transform
            # The decoder itself converts what is subsampled.
            is_ycbcr = len(set(header.factors)) == 1 and (is_ycbcr or is_by_libvips(compression, data, header))
        else:
            pixels = self._from_stored(isolated(self.coding.decode, data))
        if is_ycbcr and pixels.shape[2] == 3:
            self.samples.store(np.dstack(YCBCR.merge(list(np.moveaxis(self.samples.to_scale(pixels), 2, 0)))), pixels)
        return int(self.samples.peak) - pixels if self.photometric == WHITE_IS_ZERO else pixels

    def _read(self, window: Box) -> np.ndarray:
        pixels = np.full((*window.shape, self.channels), self.blank, self.samples.dtype)
        with reading(name_of(self.segments.location)):
            for layer, box, data in self.segments.read():
                shared = box.clipped(window)
                part = self._decode(data)[shared.relative_to(box).slices][..., : self.coding.samples]
                if part.shape[:2] != shared.shape:
                    raise UnreadableError("damaged: a strip or tile is smaller than the header says")
                pixels[(*shared.relative_to(window).slices, slice(layer, layer + self.coding.samples))] = part
        return pixels

    def largest(self, nodata: float | None) -> float:
        """Return the largest value in a few strips or tiles."""
        parts = map(self._decode, self.segments.samples(9))
        return float(max((each[np.isfinite(each) & (each != nodata)].max(initial=0) for each in parts), default=0))

    def reader(self, box: Box) -> Callable[[], np.ndarray]:
        return partial(dataclasses.replace(self, segments=self.segments.within(box))._read, box)


def _validity(
    window: Box,
    segments: Segments,
    read: Callable[[], np.ndarray],
    read_mask: Callable[[], np.ndarray] | None,
    has_nodata: bool,
) -> Validity:
    stored = segments.stored(window)
    mask = read_mask()[..., 0] > 0 if read_mask else None
    valid = stored if mask is None else stored & mask
    return Validity(valid, read() if has_nodata or not valid.all() else None, mask)


def validity_of(pixels: PagePixels, mask: PagePixels | None, has_nodata: bool, window: Box) -> Callable[[], Validity]:
    read_mask = mask.reader(window) if mask else None
    return partial(_validity, window, pixels.segments.within(window), pixels.reader(window), read_mask, has_nodata)


def _only_mask(read_mask: Callable[[], np.ndarray]) -> Validity:
    mask = read_mask()[..., 0] > 0
    return Validity(mask, None, mask)


def mask_of(mask: PagePixels, window: Box) -> Callable[[], Validity]:
    """Return a reader of the mask alone, for a page whose stored values are not the pixels that it shows."""
    return partial(_only_mask, mask.reader(window))
