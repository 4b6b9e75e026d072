"""Baseline JPEG at 4:4:4. Subsampling would undo what the chroma gained."""

import io
import struct

import numpy as np
from PIL import Image

from ...picture import iptc, xmp
from ...picture.metadata import JPEG_ICC, Metadata
from ...picture.source import Info
from ...storage.stamp import JPEG_SEGMENT, jpeg_seal

_ROOM = 65400  # in a segment, beside its prefix
_AFTER_JFIF = 20


def _segment(marker: int, *parts: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, 2 + sum(map(len, parts))) + b"".join(parts)


def _pieces(data: bytes) -> list[bytes]:
    return [data[at : at + _ROOM] for at in range(0, len(data), _ROOM)]


def _xmp_segments(packet: bytes) -> list[bytes]:
    main, extension = xmp.split(packet, _ROOM)
    prefix = xmp.JPEG_EXTENSION + xmp.digest_of(extension).encode()
    return [_segment(0xE1, xmp.JPEG_SEGMENT, main)] + [
        _segment(0xE1, prefix, struct.pack(">II", len(extension), number * _ROOM), piece)
        for number, piece in enumerate(_pieces(extension))
    ]


def _segments(metadata: Metadata) -> list[bytes]:
    profile, captions = _pieces(metadata.icc or b""), iptc.as_resources(metadata.iptc) if metadata.iptc else b""
    return [
        *([_segment(0xE1, b"Exif\0\0", metadata.exif)] if metadata.exif else []),
        *(_xmp_segments(metadata.xmp) if metadata.xmp else []),
        *(_segment(0xE2, JPEG_ICC, bytes([number, len(profile)]), each) for number, each in enumerate(profile, 1)),
        *(_segment(0xED, iptc.JPEG_SEGMENT, each) for each in _pieces(captions)),
        *(_segment(0xFE, each) for text in metadata.comments for each in _pieces(text.encode(errors="replace"))),
    ]


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    mode, stream, dpi = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[info.colour], io.BytesIO(), info.metadata.dpi
    image = Image.frombuffer(mode, pixels.shape[1::-1], pixels, "raw", mode, 0, 1)
    options = {"quality": quality, "subsampling": 0, "dpi": dpi if dpi and max(dpi) < 65535 else (0, 0)}
    try:
        image.save(stream, "JPEG", optimize=True, **options)
    except OSError:  # Pillow guesses too small a buffer for noise
        image.save(stream := io.BytesIO(), "JPEG", **options)
    data = stream.getvalue()
    start = _AFTER_JFIF if data[2:4] == b"\xff\xe0" else 2
    first, *others = _segments(info.metadata) or [b""]
    mark = _segment(0xEF, JPEG_SEGMENT, jpeg_seal(data), stamp) if stamp else b""
    return b"".join([data[:start], first, mark, *others, data[start:]])


def decode(data: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(data)))
