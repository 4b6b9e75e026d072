"""The box structure that JP2, HEIF, AVIF and JPEG XL files share."""

import struct
from collections.abc import Iterator

from ..errors import CUT_OFF, UnreadableError

JP2_EXIF, JP2_XMP = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")  # the names of uuid boxes


def box(kind: bytes, *parts: bytes | memoryview) -> bytes:
    return b"".join([struct.pack(">I4s", 8 + sum(map(len, parts)), kind), *parts])


def boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    view, at = memoryview(data), 0
    while at + 8 <= len(view):
        size, kind = struct.unpack_from(">I4s", view, at)
        header = 16 if size == 1 else 8
        size = int.from_bytes(view[at + 8 : at + 16], "big") if size == 1 else size or len(view) - at
        if size < header or at + size > len(view):
            if kind in (b"mdat", b"meta", b"jp2c", b"jp2h", b"jxlc", b"jxlp"):
                raise UnreadableError(CUT_OFF)
            return  # trailing bytes
        yield kind, view[at + header : at + size]
        at += size


def find_box(data: bytes | memoryview, kind: bytes) -> memoryview:
    return next((body for name, body in boxes(data) if name == kind), memoryview(b""))
