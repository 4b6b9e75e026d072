"""A PDF's JPEG 2000 as a file of plain components, and back.

Only the codestream is replaced. The boxes around it, or the PDF's colour space, go on saying what its samples mean.
"""

import struct
from collections.abc import Iterator

from ...errors import UnreadableError
from ...storage.stamp import BOX

_CODESTREAM = b"\xff\x4f\xff\x51"
_GREY, _SRGB, _CMYK = 17, 16, 12


def _box(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", 8 + len(body)) + kind + body


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    if data.startswith(_CODESTREAM):
        yield b"jp2c", data
        return
    at = 0
    while at + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        start = at + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8], "big"), start + 8
        at = max(at + size, start) if size else len(data)
        yield kind, data[start:at]


def _codestream(data: bytes) -> bytes:
    codestream = dict(_boxes(data)).get(b"jp2c", b"")
    if not codestream.startswith(_CODESTREAM) or len(codestream) < 45:
        raise UnreadableError("damaged or cut off: its JPEG 2000 has no codestream")
    return codestream


def _shape(codestream: bytes) -> tuple[int, int, list[tuple[int, ...]]]:
    """Return the height, the width, and each component's depth code and subsampling."""
    right, bottom, left, top, count = struct.unpack_from(">4I16xH", codestream, 8)
    return bottom - top, right - left, list(struct.iter_unpack("3B", codestream[42 : 42 + 3 * count]))


def obstacle(data: bytes) -> str | None:
    """Return why a restored codestream could not stand in for this one, or None if it can."""
    components = _shape(_codestream(data))[2]
    if b"pclr" in dict(_boxes(dict(_boxes(data)).get(b"jp2h", b""))):
        return "its samples are numbers in a palette"
    if set(components) not in ({(7, 1, 1)}, {(15, 1, 1)}) or len(components) > 4:
        return "its components are subsampled, signed, more than four, or of neither 8 nor 16 bits"
    return None


def _stamp_box(data: bytes) -> list[bytes]:
    return [_box(kind, body) for kind, body in _boxes(data) if kind == BOX]


def as_file(data: bytes) -> bytes:
    height, width, components = _shape(codestream := _codestream(data))
    count = len(components)
    colour = _GREY if count < 3 else _CMYK if count == 4 else _SRGB
    header = _box(b"ihdr", struct.pack(">IIH4B", height, width, count, components[0][0], 7, 0, 0))
    header += _box(b"colr", struct.pack(">3BI", 1, 0, 0, colour))
    start = [_box(b"jP  ", b"\r\n\x87\n"), _box(b"ftyp", b"jp2 \0\0\0\0jp2 "), _box(b"jp2h", header)]
    return b"".join([*start, _box(b"jp2c", codestream), *_stamp_box(data)])


def as_stream(new: bytes, old: bytes) -> bytes:
    codestream = _codestream(new)
    if _shape(codestream) != _shape(_codestream(old)):
        raise ValueError("a replacement must have the size, the components and the depth of its image")
    if old.startswith(_CODESTREAM):
        return codestream
    boxes = [_box(kind, codestream if kind == b"jp2c" else body) for kind, body in _boxes(old) if kind != BOX]
    return b"".join(boxes + _stamp_box(new))
