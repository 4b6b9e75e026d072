"""The structures that several formats and containers share: JPEG's segments, ISO boxes and TIFF's directories."""

import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ..errors import CUT_OFF, UnreadableError

JPEG_START, JPEG_END, JPEG_SCAN, JPEG_TABLES, JPEG_COMMENT = 0xD8, 0xD9, 0xDA, 0xDB, 0xFE
JPEG_FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
JPEG_LS_FRAME = 0xF7
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")  # any but the restart markers, which belong to a scan's data
_MOST_TIFF_ENTRIES = 1000


class JpegSegment(NamedTuple):
    marker: int
    body: bytes
    end: int = 0  # its offset in the file

    @property
    def is_metadata(self) -> bool:
        """Whether it is an application segment or a comment."""
        return 0xE0 <= self.marker <= 0xEF or self.marker == JPEG_COMMENT

    def __bytes__(self) -> bytes:
        return jpeg_segment(self.marker, self.body)


def jpeg_segment(marker: int, *parts: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, 2 + sum(map(len, parts))) + b"".join(parts)


def next_jpeg_marker(data: bytes, at: int) -> int | None:
    """Return the offset of the next marker, past any junk or entropy-coded data."""
    found = _JPEG_MARKER.search(data, at)
    return found.start() if found else None


def jpeg_segments(data: bytes) -> Iterator[JpegSegment]:
    """Yield a JPEG's segments, up to and including its end marker, or up to the one in which it is cut off."""
    end = 0
    while (start := next_jpeg_marker(data, end)) is not None:
        if data[start + 1] == JPEG_END:
            yield JpegSegment(JPEG_END, b"", start + 2)
            return
        if data[start + 1] in (JPEG_START, 0x01):  # These have no body.
            end = start + 2
            continue
        end = start + 2 + max(2, int.from_bytes(data[start + 2 : start + 4], "big"))
        if end > len(data):
            return
        yield JpegSegment(data[start + 1], data[start + 4 : end], end)


def box(kind: bytes, *parts: bytes | memoryview) -> bytes:
    """Return a box of the kind that JP2, HEIF, AVIF and JPEG XL files are made of."""
    return b"".join([struct.pack(">I4s", 8 + sum(map(len, parts)), kind), *parts])


def boxes(data: bytes | memoryview, *, may_be_cut: bool = False) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the kind and the body of each box. With `may_be_cut`, the last may be shorter than it claims."""
    view, at = memoryview(data), 0
    while at + 8 <= len(view):
        size, kind = struct.unpack_from(">I4s", view, at)
        header = 16 if size == 1 else 8
        size = int.from_bytes(view[at + 8 : at + 16], "big") if size == 1 else size or len(view) - at
        if size < header or (at + size > len(view) and not may_be_cut):
            if kind in (b"mdat", b"meta", b"jp2c", b"jp2h", b"jxlc", b"jxlp"):
                raise UnreadableError(CUT_OFF)
            return  # trailing bytes
        yield kind, view[at + header : at + size]
        at += size


def find_box(data: bytes | memoryview, kind: bytes) -> memoryview:
    """Return the body of the first box of that kind, which is empty if there is none."""
    return next((body for name, body in boxes(data) if name == kind), memoryview(b""))


class TiffEntry(NamedTuple):
    code: int
    kind: int
    length: int  # in values
    field: bytes  # its values if they fit, and otherwise their offset


class TiffDirectory(NamedTuple):
    entries: list[TiffEntry]
    end: int  # the offset of the link to the next directory, or 0 if the entries are incomplete


class TiffDialect(NamedTuple):
    """The byte order and the width of offsets, in a TIFF or a block of EXIF."""

    order: str = "<"
    is_big: bool = False

    @classmethod
    def of(cls, head: bytes) -> "TiffDialect":
        return cls("<" if head[:2] == b"II" else ">", b"+" in head[2:4])

    @property
    def counter(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.is_big else "H"))

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))

    @property
    def offset(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.is_big else "I"))

    def number(self, data: bytes) -> int:
        return int.from_bytes(data, "little" if self.order == "<" else "big")

    def first_offset(self, head: bytes) -> int:
        """Return where the first directory lies, from the file's first bytes."""
        return self.number(head[8:16] if self.is_big else head[4:8])

    def directory(self, file: BinaryIO, at: int) -> TiffDirectory:
        """Read the directory at that offset, as far as the file holds it."""
        file.seek(0, 2)
        if not 8 <= at <= file.tell() - self.counter.size:
            return TiffDirectory([], 0)
        file.seek(at)
        count, size = self.number(file.read(self.counter.size)), self.entry.size
        table = file.read(min(count, _MOST_TIFF_ENTRIES) * size)
        entries = [TiffEntry(*each) for each in self.entry.iter_unpack(table[: len(table) - len(table) % size])]
        return TiffDirectory(entries, file.tell() if len(entries) == count else 0)
