"""Hamamatsu NDPI: a TIFF with wider offsets, each of whose levels is one huge JPEG that restart markers cut up."""

import dataclasses
import itertools
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ...codecs.base import Codec
from ...errors import CUT_OFF, UnreadableError
from ...geometry import Box
from ...picture.limits import Limits
from ...picture.metadata import Axis, Channel, Metadata
from ...picture.source import Payload, Source, further
from ...picture.syntax import TiffDialect
from ...storage import Location, open_binary
from ..jpeg.stream import parse
from ..native import codecs
from .page import Page, source_of_pages
from .pixels import Segments
from .tags import all_pages, page_metadata

_FORMAT, _LENS, _DEPTH, _STARTS, _LABEL, _HIGH_STARTS = 65420, 65421, 65424, 65426, 65427, 65432
_FILTER, _SETTINGS = 65434, 65449
_NO_LENS = {-1: "the macro image", -2: "the map of the scanned areas"}
_TILE_HEIGHT = 64  # each JPEG costs a call of the decoder, so strips are joined into tiles
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_READ_AT_ONCE = 2**22


def is_ndpi(location: Location) -> bool:
    """Return True for NDPI, by its tags. tifffile goes by the extension, which a download or a pipe may not have."""
    with open_binary(location) as file:
        head = file.read(12)
        first = int.from_bytes(head[4:], "little")  # in 64 bits, unlike any other TIFF's
        entries = TiffDialect().directory(file, first).entries if head.startswith(b"II*\0") else []
    return any(each.code == _FORMAT for each in entries)


@dataclass(frozen=True, kw_only=True)
class _JoinedStrips(Segments):
    """Tiles, each a JPEG made of the strips between restart markers that lie below one another."""

    strips: Segments
    header: bytes
    size_at: int  # where the header gives the height and the width

    def within(self, window: Box) -> "_JoinedStrips":
        tiles, height = super().within(window), self.size[0]
        rows = window._replace(top=window.top // height * height, bottom=-(-window.bottom // height) * height)
        return dataclasses.replace(tiles, strips=self.strips.within(rows))  # type: ignore[call-arg,return-value]

    def _joined(self, strips: list[bytes]) -> bytes:
        stream = bytearray(self.header)
        struct.pack_into(">HH", stream, self.size_at, len(strips) * self.strips.size[0], self.size[1])
        for number, strip in enumerate(strips):
            coded, is_last, _ = strip.partition(b"\xff\xd9")
            if not (is_last or _RESTART.fullmatch(strip[-2:])):
                raise UnreadableError("damaged: its restart markers are not where its table says")
            stream += coded if is_last else strip[:-2]
            stream += bytes([0xFF, 0xD9 if number == len(strips) - 1 else 0xD0 + number % 8])
        return bytes(stream)

    def fetch(self, places: Sequence[tuple[int, ...]]) -> list[bytes]:
        count, rows = self.size[0] // self.strips.size[0], range(self.strips.offsets.shape[1])
        tiles = [[(0, each, column) for each in rows[row * count : (row + 1) * count]] for _, row, column in places]
        found = iter(self.strips.fetch(list(itertools.chain(*tiles))))
        return [self._joined(list(itertools.islice(found, len(each)))) for each in tiles]


def _listed_starts(page: Any) -> np.ndarray:
    """Return the strips' offsets in the JPEG. They wrap at 4 GB, unless a second tag has their high bits."""
    low = np.ravel(page.tags.valueof(_STARTS, ())).astype(np.int64)
    high = page.tags.valueof(_HIGH_STARTS, np.cumsum(np.diff(low, prepend=0) < 0))
    return low + (np.ravel(high).astype(np.int64) << 32)


def _searched_starts(file: BinaryIO, offset: int, length: int, first: int) -> np.ndarray:
    starts = [first]
    for at in range(first, length, _READ_AT_ONCE):
        file.seek(offset + at)
        block = file.read(min(_READ_AT_ONCE + 1, length - at))  # a marker may straddle two blocks
        starts += (at + found.end() for found in _RESTART.finditer(block))
    return np.array(starts, np.int64)


def _tiles_between_restarts(file: BinaryIO, page: Any, whole: Segments) -> _JoinedStrips | None:
    """Cut one huge JPEG into tiles at its restart markers, or return None if those form no grid."""
    offset, length = whole.offsets.item(), whole.lengths.item()
    file.seek(offset)
    start = file.read(min(length, 2**17))
    stream = parse(start)
    down, across = (8 * max(each[axis] for each in stream.factors) for axis in (0, 1))
    rows, units = -(-page.imagelength // down), -(-page.imagewidth // across)
    per_strip = stream.restart_interval
    if not per_strip or units % per_strip or stream.is_progressive or stream.is_lossless:
        return None
    starts, grid = _listed_starts(page), (1, rows, units // per_strip)
    if len(starts) != np.prod(grid):
        starts = _searched_starts(file, offset, length, stream.data_at)[: np.prod(grid)]
    lengths = np.diff(starts, append=length)
    if len(starts) != np.prod(grid) or lengths.min() <= 0:
        raise UnreadableError("cut off or damaged: some of its restart markers are missing")
    strips = Segments(
        whole.location, (down, per_strip * across), (starts + offset).reshape(grid), lengths.reshape(grid)
    )
    count = max(1, _TILE_HEIGHT // down)
    return _JoinedStrips(
        whole.location,
        (count * down, strips.size[1]),
        strips.offsets[:, ::count],
        np.add.reduceat(strips.lengths, range(0, rows, count), axis=1),
        strips=strips,
        header=stream.header,
        size_at=stream.frame_at + 5,
    )


def _page(location: Location, file: BinaryIO, frame: Any, metadata: Metadata) -> Page:
    is_one_jpeg = frame.compression in codecs.JPEG and 273 in frame.tags and frame.tags[273].count == 1
    if is_one_jpeg:  # tifffile's own cutting is undone, as it needs a table that not every file has
        frame.tilelength, frame.tilewidth, frame.rowsperstrip = 0, 0, frame.imagelength
        frame.dataoffsets, frame.databytecounts = frame.tags[273].value, frame.tags[279].value
    page = Page.of(location, frame, is_slide=True)
    info, pixels = dataclasses.replace(page.info, format="NDPI", metadata=metadata), page.pixels
    if is_one_jpeg and (tiles := _tiles_between_restarts(file, frame, pixels.segments)):
        info, pixels = dataclasses.replace(info, is_tiled=True), dataclasses.replace(pixels, segments=tiles)
    return dataclasses.replace(page, info=info, pixels=pixels)


def _metadata(page: Any, filters: list[str], depths: list[int]) -> Metadata:
    metadata = page_metadata(page)
    axes = [axis for name in "yx" if (axis := metadata.axis(name))]
    if len(steps := set(np.diff(depths).tolist())) == 1:
        axes.insert(0, Axis("z", steps.pop() / 1000, "micrometer", depths[0] / 1000))
    texts = {"Fluorescence": ", ".join(filter(None, filters)), "Comment": str(page.tags.valueof(_SETTINGS, ""))}
    if len(steps) > 1:
        texts["Focal planes"] = f"at {', '.join(map(str, depths))} nm"
    return dataclasses.replace(
        metadata,
        axes=tuple(axes),
        magnification=page.tags.valueof(_LENS),
        channels=tuple(map(Channel, filters)) if len(filters) > 1 and page.samplesperpixel == 1 else (),
        texts=(*metadata.texts, *((name, text) for name, text in texts.items() if text)),
    ).completed()


def _place(page: Any) -> tuple[str, int]:
    """Return the filter of a fluorescence scan, and the focal plane in nanometres."""
    return str(page.tags.valueof(_FILTER, "")), int(page.tags.valueof(_DEPTH, 0))


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    with open_binary(location) as file:
        tiff = tifffile.TiffFile(file, name="picture.ndpi")
        if not tiff.pages:
            raise UnreadableError(CUT_OFF)
        everything = [(each.tags.valueof(_LENS, 1), each) for each in all_pages(tiff)]
        lens, main = max(everything, key=lambda each: (each[0], each[1].size))
        if lens < 0:
            raise UnreadableError("it holds no scan, only an overview of the slide")
        sharpest = [each for power, each in everything if power == lens]
        frames = {_place(each): each for each in reversed(sharpest) if each.shape == main.shape}
        filters, depths = sorted({name for name, _ in frames}), sorted({depth for _, depth in frames})
        metadata = _metadata(main, filters, depths)
        pages = [_page(location, file, frames[place], metadata) for place in sorted(frames)]
        left_out: list[str] = [Payload(_NO_LENS.get(power, "an overview")) for power, _ in everything if power < 0]
        left_out += further(len(sharpest) - len(frames), "scanned area")
        if main.tags.valueof(_LABEL):
            left_out.append(Payload("the label's text"))
    left_out.append("the scanner's positions and exposure")
    return source_of_pages(pages, {"c": len(filters), "z": len(depths)}, list(dict.fromkeys(left_out)), limits, codec)
