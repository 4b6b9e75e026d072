"""The mark in every result that says which input, settings and method made it."""

import re
import struct
import zlib
from dataclasses import dataclass, field
from typing import BinaryIO

from . import Location, is_pipe, is_zarr, join, open_binary, size_of
from .seal import BLANK

VERSION = 3
JPEG_SEGMENT = b"ppsd\0"  # in APP15, followed by `jpeg_seal` and the stamp
BOX = b"ppsd"  # the last box or chunk of AVIF, HEIC, JPEG 2000, JPEG XL and WebP, which no encoder hands on
_MARK = re.compile(rb"ppsd-dask result v(?:1 ([0-9a-f]{32})|(\d+) ([0-9a-f]{32}) ([0-9a-f]{8}) \(([\w ,-]*)\))")
_SOFTWARE_TAG = 305
_NEAR = 2**17  # bytes from either end


@dataclass(frozen=True)
class Stamp:
    fingerprint: str = "0" * 32  # of the input and the settings; zeros for a result saved from Python
    extras: str | None = "0" * 8  # of what belongs to the input and is not in its file. Version 1 has none
    method: str | None = ""  # the revision and the weights. Version 1 has none
    version: int = field(default=VERSION, compare=False)  # as it was read

    def __str__(self) -> str:
        """The text for a writer. Its seal is filled in once the file is finished."""
        return f"ppsd-dask result v{VERSION} {self.fingerprint} {self.extras} ({self.method}) {BLANK}"

    @classmethod
    def found_in(cls, data: bytes) -> "Stamp | None":
        if not (mark := _MARK.search(data)):
            return None
        if mark[1]:
            return cls(mark[1].decode(), None, None, 1)
        return cls(mark[3].decode(), mark[4].decode(), mark[5].decode(), int(mark[2]))

    @property
    def is_anonymous(self) -> bool:
        """It tells nothing of its input, so two such stamps prove no sameness."""
        return self.fingerprint == Stamp().fingerprint

    def has_origin_of(self, other: "Stamp") -> bool:
        return self.fingerprint == other.fingerprint and self.extras in (None, other.extras)


def jpeg_seal(data: bytes) -> bytes:
    """Of the first table. Some editors hand on unknown segments, but a JPEG saved anew has other tables."""
    at = 2
    while at + 4 <= len(data) and data[at + 1] != 0xDB:
        at += 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    return struct.pack(">I", zlib.crc32(data[at + 4 : at + 69]))


def _software_tag(file: BinaryIO, head: bytes) -> bytes:
    order, is_big = "<" if head.startswith(b"II") else ">", b"+" in head[2:4]
    offset, count, entry = (order + each for each in (("Q", "Q", "HHQQ") if is_big else ("I", "H", "HHII")))
    file.seek(struct.unpack_from(offset, head, 8 if is_big else 4)[0])
    (entries,) = struct.unpack(count, file.read(struct.calcsize(count)))
    for code, _, length, place in struct.iter_unpack(entry, file.read(min(entries, 999) * struct.calcsize(entry))):
        if code == _SOFTWARE_TAG:
            file.seek(place)
            return file.read(min(length, 999))
    return b""


def _where_a_stamp_counts(file: BinaryIO) -> bytes:
    """A picture made from a result may have inherited the mark elsewhere, and is no result itself."""
    head = file.read(2**12)
    if head.startswith(b"\x89PNG"):
        return head + file.read(2**15)
    if head.startswith(b"\xff\x4f\xff\x51"):
        return head
    if head.startswith((b"II", b"MM")):
        return _software_tag(file, head)
    if head.startswith(b"\xff\xd8"):
        head += file.read(_NEAR)
        own = head.partition(JPEG_SEGMENT)[2]
        return own[:999] if own and own[:4] == jpeg_seal(head + file.read()) else b""
    if not (head.startswith(b"RIFF") or head[4:8] in (b"ftyp", b"jP  ", b"JXL ")):
        return b""
    file.seek(max(0, size_of(file) - _NEAR))
    found = re.search(BOX + rb"(?:....)?(ppsd-dask result .{0,200})", file.read(), re.DOTALL)
    return found[1] if found else b""


def read_stamp(location: Location) -> Stamp | None:
    """That of a finished result, or None for any other file."""
    try:
        if isinstance(location, str) and is_pipe(location):  # opening it would wait for a writer
            return None
        is_store = isinstance(location, str) and is_zarr(location)
        with open_binary(join(str(location), "zarr.json") if is_store else location) as file:
            return Stamp.found_in(file.read(2**15) if is_store else _where_a_stamp_counts(file))
    except (OSError, ValueError, OverflowError, struct.error):
        return None
