"""WebP. A lossy file's quantiser is in its VP8 frame header (RFC 6386, section 9)."""

import dataclasses
import io
import struct
from collections.abc import Iterator

import numpy as np
from PIL import Image

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..picture.codings import webp_coding
from ..picture.colour import YCBCR
from ..picture.limits import Limits
from ..picture.metadata import Metadata, bare_exif, exif_orientation
from ..picture.pixels import PixelSource
from ..picture.source import Info, Payload, Source, further, trailing
from ..storage import Location, read_bytes
from .decoded import decoded_source
from .native import codecs, isolated, pillow
from .table import LOSSLESS, STAMP_BOX

_LONGEST_SIDE = 16383
_ACCOUNTED = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ", STAMP_BOX)


def chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from("<4sI", data, at)
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + size % 2


def first_frame(data: bytes) -> tuple[bytes, bytes]:
    """Return the first frame's kind, lossy "VP8 " or lossless "VP8L", and its data."""
    for outer in chunks(data[12:]):
        for kind, body in chunks(outer[1][16:]) if outer[0] == b"ANMF" else [outer]:
            if kind in (b"VP8 ", b"VP8L"):
                return kind, body
    raise UnreadableError("damaged: it holds no image")


class _HeaderBits:
    """VP8's arithmetic decoder, for the evenly likely bits that the header is made of."""

    def __init__(self, data: bytes) -> None:
        self.value, self.spare, self.range = int.from_bytes(data[:64].ljust(64, b"\0"), "big"), 8 * 63, 255

    def unsigned(self, count: int = 1) -> int:
        number = 0
        for _ in range(count):
            split = 1 + (self.range - 1) // 2
            bit = self.value >= split << self.spare
            self.value, self.range = (
                (self.value - (split << self.spare), self.range - split) if bit else (self.value, split)
            )
            while self.range < 128:
                self.range, self.spare = self.range * 2, self.spare - 1
            number = 2 * number + bit
        return number

    def optional_signed(self, count: int) -> int:
        return self.unsigned(count) * (1 - 2 * self.unsigned()) if self.unsigned() else 0


def quantiser_index(frame: bytes) -> float:
    """Return the mean index of a key frame's four segments, weighted by how much of the image each covers."""
    bits = _HeaderBits(frame[10:])
    bits.unsigned(2)
    segments, is_absolute, odds = [0] * 4, False, [0.5] * 3
    if bits.unsigned():
        has_map, has_data = bits.unsigned(), bits.unsigned()
        if has_data:
            is_absolute = bool(bits.unsigned())
            segments = [bits.optional_signed(7) for _ in range(4)]
            for _ in range(4):
                bits.optional_signed(6)
        if has_map:
            odds = [(bits.unsigned(8) if bits.unsigned() else 255) / 256 for _ in range(3)]
    bits.unsigned(10)  # the loop filter
    if bits.unsigned() and bits.unsigned():
        for _ in range(8):
            bits.optional_signed(6)
    bits.unsigned(2)
    base = 0 if is_absolute else bits.unsigned(7)
    shares = (odds[0] * odds[1], odds[0] * (1 - odds[1]), (1 - odds[0]) * odds[2], (1 - odds[0]) * (1 - odds[2]))
    return float(np.clip(base + np.dot(shares, segments), 0, 127))


def _claimed_shape(kind: bytes, body: bytes) -> tuple[int, int]:
    if len(body) < (5 if kind == b"VP8L" else 10):
        raise UnreadableError("damaged: its first chunk gives no size")
    if kind == b"VP8X":
        return int.from_bytes(body[7:10], "little") + 1, int.from_bytes(body[4:7], "little") + 1
    if kind == b"VP8L":
        sizes = int.from_bytes(body[1:5], "little")
        return (sizes >> 14 & 0x3FFF) + 1, (sizes & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", body, 6)
    return height & 0x3FFF, width & 0x3FFF


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    end = 8 + int.from_bytes(data[4:8], "little")
    if end > len(data):
        raise UnreadableError(CUT_OFF)
    (kind, frame), listed = first_frame(data[:end]), list(chunks(data[12:end]))
    shape, found = _claimed_shape(*listed[0]), dict(listed)
    limits.check_whole(shape, 12)
    if max(shape) > _LONGEST_SIDE + (kind == b"VP8L") and b"ANMF" not in found:
        raise UnreadableError(
            f"too large: {shape[1]}x{shape[0]} is beyond the {_LONGEST_SIDE} a side that libwebp reads"
        )
    if b"ANMF" in found:  # a frame may cover only a part of the canvas
        pixels = isolated(pillow.decode, data, "WEBP").pixels
    else:
        pixels = isolated(codecs.call, "webp_decode", data)
    metadata = Metadata(found.get(b"ICCP"), bare_exif(found.get(b"EXIF")), found.get(b"XMP "))
    unknown = [
        Payload(f"its {name.decode().strip()} chunk")
        for name in found
        if name not in _ACCOUNTED and name.strip().isalnum()
    ]
    frames = sum(name == b"ANMF" for name, _ in listed)
    info = Info(
        "WebP",
        pixels.shape[:2],
        pixels.shape[2],
        "rgb",
        orientation=exif_orientation(metadata.exif),
        metadata=metadata,
        left_out=(*further(frames - 1, "frame"), *unknown, *trailing(data[end:])),
    )
    if kind == b"VP8L":
        return decoded_source(info, pixels, codec)
    info = dataclasses.replace(info, bpp=8 * len(frame) / info.pixels)
    return PixelSource(info, pixels, webp_coding(quantiser_index(frame), YCBCR))


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    stream, metadata = io.BytesIO(), info.metadata
    blocks = {"icc_profile": metadata.icc or b"", "exif": metadata.exif or b"", "xmp": metadata.xmp or b""}
    coding = {"lossless": True, "quality": 50} if quality == LOSSLESS else {"quality": quality}
    Image.fromarray(pixels if info.channels > 1 else pixels[..., 0]).save(
        stream, "WEBP", exact=True, **coding, **blocks
    )
    body = stream.getvalue()[8:]
    if stamp:
        body += struct.pack("<4sI", STAMP_BOX, len(stamp)) + stamp + bytes(len(stamp) % 2)
    return struct.pack("<4sI", b"RIFF", len(body)) + body


def decode(data: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(data)))
