"""IPTC's captions and credits, and the Photoshop resource block that JPEG and PNG keep them in."""

import math
import struct
from collections.abc import Iterator

JPEG_SEGMENT = b"Photoshop 3.0\0"
_IPTC_RESOURCE = 0x0404
_PATHS = range(2000, 2998)
_PREVIEWS = (125, 200, 201, 202)
_EXTENDED = 0x8000
_AS_XMP = {5: "dc:title", 25: "dc:subject", 80: "dc:creator", 116: "dc:rights", 120: "dc:description"}


def as_text(data: bytes) -> str:
    """Decode a caption or comment, which seldom declares its encoding. Any bytes are Latin-1, so UTF-8 comes first."""
    from charset_normalizer import from_bytes

    readings = from_bytes(data, cp_isolation=["utf_8", "latin_1"], threshold=math.inf, preemptive_behaviour=False)
    return str(min(readings, key=lambda each: each.encoding != "utf_8"))


def _resources(block: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while block[at : at + 4] == b"8BIM" and at + 12 <= len(block):
        code, start = int.from_bytes(block[at + 4 : at + 6], "big"), at + 12 + block[at + 6] // 2 * 2
        size = int.from_bytes(block[start - 4 : start], "big")
        yield code, block[start : start + size]
        at = start + size + size % 2


def from_resources(block: bytes) -> bytes | None:
    return block if block[:1] == b"\x1c" else dict(_resources(block)).get(_IPTC_RESOURCE)


def has_paths(block: bytes) -> bool:
    return any(code in _PATHS for code, _ in _resources(block))


def as_resources(iptc: bytes) -> bytes:
    return struct.pack(">4sH2xI", b"8BIM", _IPTC_RESOURCE, len(iptc)) + iptc + bytes(len(iptc) % 2)


def _datasets(iptc: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield the record, number and value of each field."""
    at = 0
    while at + 5 <= len(iptc) and iptc[at] == 0x1C:
        record, number, size = struct.unpack_from(">BBH", iptc, at + 1)
        at += 5
        if size >= _EXTENDED:  # It is then the length of the length.
            at, size = at + size - _EXTENDED, int.from_bytes(iptc[at : at + size - _EXTENDED], "big")
        yield record, number, iptc[at : at + size]
        at += size


def without_previews(iptc: bytes) -> bytes:
    """Keep the envelope and the captions, without their preview, rasterised caption and embedded objects."""
    return b"".join(
        struct.pack(">BBBH", 0x1C, record, number, len(value)) + value
        for record, number, value in _datasets(iptc)
        if record <= 2 and number not in _PREVIEWS and len(value) < _EXTENDED
    )


def as_xmp(iptc: bytes) -> tuple[dict[str, list[str]], bool]:
    """Return the fields that XMP has a name for, and whether those are all."""
    fields: dict[str, list[str]] = {}
    is_all = True
    for record, number, value in _datasets(iptc):
        if record == 2 and number in _AS_XMP:
            fields.setdefault(_AS_XMP[number], []).append(as_text(value))
        elif record == 2 and number:
            is_all = False
    return fields, is_all
