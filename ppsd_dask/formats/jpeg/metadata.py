"""The metadata in a JPEG's application segments, read and written, and what else they hold."""

import re
import struct

from ...errors import detail
from ...picture.metadata import JPEG_ICC, Metadata, bare_exif, iptc, xmp
from ...picture.source import Payload, trailing
from ...picture.syntax import JPEG_COMMENT, jpeg_segment
from ..table import STAMP_SEGMENT
from .stream import JpegStream

# Kept, named elsewhere, or only about the coding that a result no longer has.
_ACCOUNTED = (
    xmp.JPEG_SEGMENT,
    xmp.JPEG_EXTENSION,
    JPEG_ICC,
    iptc.JPEG_SEGMENT,
    b"Exif\0",
    b"JFIF\0",
    b"JFXX\0",
    b"Adobe",
    b"MPF\0",
    b"AVI1",
)
_ACCOUNTED_TOO = (STAMP_SEGMENT, b"urn:iso:std:iso:ts:21496")
# Segments that only tell the settings of an encoder or a camera.
_SETTINGS = (b"Ducky", b"AROT\0", b"[picture info]", b"OLYMPUS", b"Lavc", b"Ocad", b"SPIFF\0", b"Intel(R) JPEG")
_ROOM = 65400  # in a segment, beside its prefix
_VIDEO_RANGE = "CS=ITU601"  # FFmpeg's comment for black at 16 and white at 235


def _xmp(stream: JpegStream) -> bytes | None:
    packet = next(iter(stream.find(0xE1, xmp.JPEG_SEGMENT)), None)
    # Each part starts with the digest of the whole, its length, and the part's offset.
    parts = sorted(stream.find(0xE1, xmp.JPEG_EXTENSION), key=lambda part: part[36:40])
    named = [part for part in parts if part[:32] in (packet or b"")] or parts
    return xmp.joined(packet or b"", b"".join(part[40:] for part in named)) if named else packet


def read_metadata(stream: JpegStream) -> Metadata:
    parts = sorted(stream.find(0xE2, JPEG_ICC), key=lambda part: part[:1])
    dpi = None
    for jfif in stream.find(0xE0, b"JFIF\0"):
        unit, across, down = struct.unpack(">BHH", jfif[2:7].ljust(5, b"\0"))
        if unit in (1, 2) and across and down:
            dpi = (across * 2.54, down * 2.54) if unit == 2 else (across, down)
    comments = (iptc.as_text(each.rstrip(b"\0")) for each in stream.find(JPEG_COMMENT, b""))
    untrue = (_VIDEO_RANGE, f"{_VIDEO_RANGE}\n") if is_video_range(stream) else ()
    return Metadata(
        b"".join(part[2:] for part in parts) or None,
        bare_exif(next(iter(stream.find(0xE1, b"Exif\0")), None)),
        _xmp(stream),
        dpi,
        iptc=iptc.from_resources(b"".join(stream.find(0xED, iptc.JPEG_SEGMENT))),
        texts=tuple(("Comment", each) for each in comments if each and each not in untrue),
    )


def is_video_range(stream: JpegStream) -> bool:
    is_video = stream.bits == 8 and not stream.is_lossless and (len(stream.components) == 1 or stream.is_ycbcr)
    return is_video and any(each.strip(b"\0\n") == _VIDEO_RANGE.encode() for each in stream.find(JPEG_COMMENT, b""))


def _unknown_segment(marker: int, body: bytes) -> str:
    """Name an application segment. It is a payload unless it is known to be harmless: drones keep raw data there."""
    if marker == 0xEB and body.startswith(b"JP"):
        return f"content credentials{detail('JUMBF')}"  # They would be false for a restored image.
    if body.startswith(b"FLIR\0"):
        return Payload("thermal data")
    name = "private data of a camera or an editor" + detail(f"APP{marker - 0xE0}")
    return name if body.startswith(_SETTINGS) else Payload(name)


def left_out(stream: JpegStream, trailer: bytes) -> tuple[str, ...]:
    extras: list[str] = []
    if b"\xff\xd8\xff" in trailer:
        signs = re.compile(rb"hdrgm|HDRGainMap|iso:ts:21496")
        is_hdr = any(signs.search(each) for each in (trailer, *(body for _, body in stream.segments)))
        extras.append(Payload("an HDR gain map" if is_hdr else "further images"))
    if b"ftyp" in trailer:
        extras.append(Payload("a video clip"))
    if not extras:
        extras += trailing(trailer)
    if iptc.has_paths(b"".join(stream.find(0xED, iptc.JPEG_SEGMENT))):
        extras.append(Payload("Photoshop's paths"))
    for marker, body in stream.segments:
        if marker != JPEG_COMMENT and body.strip(b"\0") and not body.startswith(_ACCOUNTED + _ACCOUNTED_TOO):
            extras.append(_unknown_segment(marker, body))
    return tuple(dict.fromkeys(extras))


def _pieces(data: bytes) -> list[bytes]:
    return [data[at : at + _ROOM] for at in range(0, len(data), _ROOM)]


def _xmp_segments(packet: bytes) -> list[bytes]:
    main, extension = xmp.split(packet, _ROOM)
    prefix = xmp.JPEG_EXTENSION + xmp.digest_of(extension).encode()
    return [jpeg_segment(0xE1, xmp.JPEG_SEGMENT, main)] + [
        jpeg_segment(0xE1, prefix, struct.pack(">II", len(extension), number * _ROOM), piece)
        for number, piece in enumerate(_pieces(extension))
    ]


def metadata_segments(metadata: Metadata) -> list[bytes]:
    profile, captions = _pieces(metadata.icc or b""), iptc.as_resources(metadata.iptc) if metadata.iptc else b""
    return [
        *([jpeg_segment(0xE1, b"Exif\0\0", metadata.exif)] if metadata.exif else []),
        *(_xmp_segments(metadata.xmp) if metadata.xmp else []),
        *(jpeg_segment(0xE2, JPEG_ICC, bytes([number, len(profile)]), each) for number, each in enumerate(profile, 1)),
        *(jpeg_segment(0xED, iptc.JPEG_SEGMENT, each) for each in _pieces(captions)),
        *(
            jpeg_segment(JPEG_COMMENT, each)
            for text in metadata.comments
            for each in _pieces(text.encode(errors="replace"))
        ),
    ]
