"""Lossless formats with next to no metadata, from BMP, GIF and Netpbm to TGA and PSD. They are only read."""

import dataclasses
import re
import struct

import numpy as np

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..picture.limits import Limits
from ..picture.metadata import from_pillow
from ..picture.metadata.iptc import as_text
from ..picture.source import Info, Payload, Samples, Source, colour_of, further
from ..storage import Location, read_bytes
from .decoded import decoded_source
from .native import isolated, pillow
from .table import format_of

_NETPBM = re.compile(rb"P([56])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,10})" * 3 + rb"\s")

_FURTHER = {"PSD": "layer", "ICO": "size", "ICNS": "size"}
_DDS_IS_RGB = 0x40


def _deep_netpbm(data: bytes, header: re.Match[bytes], limits: Limits, codec: Codec | None) -> Source:
    """Read deep Netpbm, of which Pillow would cut colour to 8 bits, and stretch grey to 16."""
    kind, width, height, white = map(int, header.groups())
    channels, samples = 1 if kind == 5 else 3, Samples.of_bits(white.bit_length())
    limits.check_whole((height, width), 8 * channels)
    end = header.end() + 2 * height * width * channels
    if end > len(data):
        raise UnreadableError(CUT_OFF)
    values = np.frombuffer(data[header.end() : end], ">u2").reshape(height, width, channels)
    notes = () if white == samples.unshifted.peak else (f"its white is {white}, and its values are not stretched",)
    left_out = (Payload("further images"),) if data[end:].strip() else ()
    info = Info("PPM", (height, width), channels, colour_of(channels), samples, notes=notes, left_out=left_out)
    return decoded_source(info, np.minimum(values, white).astype(np.uint16) << samples.shift, codec)


def _kind(data: bytes) -> str:
    """Return Pillow's name for the file's format."""
    found = format_of(data[:512])
    assert found
    return found.title


def _source(kind: str, image: pillow.Decoded, left_out: tuple[str, ...], codec: Codec | None) -> Source:
    (height, width, channels), comment = image.pixels.shape, image.info.get("comment") or image.info.get("id_section")
    texts = (("Comment", as_text(comment)),) if comment else ()
    info = Info(
        kind,
        (height, width),
        channels,
        "cmyk" if image.mode == "CMYK" else colour_of(channels),
        Samples.of_bits(8 * image.pixels.itemsize),
        metadata=dataclasses.replace(from_pillow(image.info), palette=image.palette, texts=texts),
        left_out=(*further(image.frames - 1, _FURTHER.get(kind, "frame")), *left_out),
    )
    return decoded_source(info, image.pixels, codec)


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    kind = _kind(data := read_bytes(location))
    if (header := _NETPBM.match(data)) and 255 < int(header[4]) < 2**16:
        return _deep_netpbm(data, header, limits, codec)
    limits.check_whole(isolated(pillow.read_size, data, kind, limits.max_pixels), 16)
    return _source(kind, isolated(pillow.decode, data, kind), (), codec)


def _unread(kind: str, data: bytes) -> tuple[str, ...]:
    """Name what Pillow passes over in silence."""
    if kind == "SGI" and data[3] == 2:
        return (Payload("the lower 8 of its 16 bits"),)
    if kind == "DDS" and (int.from_bytes(data[28:32], "little") > 1 or any(data[112:116])):
        return (Payload("its mipmaps, or further faces or slices"),)
    return ("Photoshop's resources",) if kind == "PSD" else ()


def _is_short_dds(data: bytes) -> bool:
    """Return True for a cut-off, uncompressed DDS, which older Pillows fill in."""
    height, width, bits = struct.unpack_from("<II68xI", data, 12)
    return bool(data[80] & _DDS_IS_RGB) and len(data) < 128 + height * width * bits // 8


def read_by_imageio(location: Location, limits: Limits, codec: Codec | None) -> Source:
    kind = _kind(data := read_bytes(location))
    limits.check_whole(isolated(pillow.read_size, data, kind, limits.max_pixels), 16)
    if kind == "DDS" and _is_short_dds(data):
        raise UnreadableError(CUT_OFF)
    image = isolated(pillow.decode_by_imageio, data, kind, limits.max_pixels)
    return _source(kind, image, _unread(kind, data), codec)
