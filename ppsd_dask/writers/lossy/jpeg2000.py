"""JP2 files. The library makes the codestream, and the boxes around it are made here."""

import math
import struct
from fractions import Fraction

import imagecodecs
import numpy as np

from ...picture.boxes import JP2_EXIF, JP2_XMP, box
from ...picture.geo import JP2_GEO
from ...picture.geo.coordinates import as_geotiff
from ...picture.source import Info
from . import LOSSLESS, stamp_box

_SIGNATURE = box(b"jP  ", b"\r\n\x87\n")
_SPACES = {"rgb": 16, "grey": 17, "cmyk": 12}
_NAMED, _SIMPLE_PROFILE, _ANY_PROFILE = 1, 2, 3  # ways to give the colour space
_WAVELETS = 7


def compress(pixels: np.ndarray, info: Info, quality: int) -> bytes:
    is_lossless = quality == LOSSLESS
    target = 0 if is_lossless else 20 + round(0.4 * quality)  # in dB
    layout = {"codecformat": "j2k", "planar": False, "bitspersample": info.samples.bits, "numthreads": 1}
    return bytes(imagecodecs.jpeg2k_encode(pixels, target, reversible=is_lossless, **layout))


def _resolution(dpi: tuple[float, float]) -> bytes:
    """Pixels per metre, as a ratio of two 16-bit numbers and a power of ten. Down comes first."""
    ratios, powers = list[int](), []
    for each in dpi[::-1]:
        powers.append(math.floor(math.log10(each / 0.0254)) - 1)
        ratios += Fraction(each / 0.0254 / 10 ** powers[-1]).limit_denominator(600).as_integer_ratio()
    return box(b"res ", box(b"resc", struct.pack(">4H2b", *ratios, *powers)))


def _header(shape: tuple[int, ...], info: Info) -> bytes:
    metadata, colours = info.metadata, info.colour_channels
    parts = [box(b"ihdr", struct.pack(">IIHBB2x", *shape, info.channels, info.samples.bits - 1, _WAVELETS))]
    if not metadata.icc or info.colour == "cmyk":  # many readers know CMYK only by its name
        parts.append(box(b"colr", struct.pack(">B2xI", _NAMED, _SPACES[info.colour])))
    if metadata.icc and info.colour == "cmyk":
        parts.append(box(b"colr", bytes([_ANY_PROFILE, 1, 1]), metadata.icc))  # with precedence, and exact
    elif metadata.icc:
        parts.append(box(b"colr", bytes([_SIMPLE_PROFILE, 0, 0]), metadata.icc))
    if info.channels > colours and not info.has_bands:
        listed = [struct.pack(">3H", number, 0, number + 1) for number in range(colours)]
        parts.append(box(b"cdef", struct.pack(">H", colours + 1), *listed, struct.pack(">3H", colours, 1, 0)))
    if metadata.dpi:
        parts.append(_resolution(metadata.dpi))
    return box(b"jp2h", *parts)


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    metadata = info.metadata
    brands = b"jpx \0\0\0\0jpx jp2 " if info.colour == "cmyk" else b"jp2 \0\0\0\0jp2 "
    place = as_geotiff(metadata.geo_tags) if metadata.geo_tags else None
    named = {JP2_GEO: place, JP2_EXIF: metadata.exif, JP2_XMP: metadata.xmp}
    blocks = [box(b"uuid", name, data) for name, data in named.items() if data]
    coded = box(b"jp2c", compress(pixels, info, quality))
    return b"".join(
        [_SIGNATURE, box(b"ftyp", brands), _header(pixels.shape[:2], info), *blocks, coded, stamp_box(stamp)]
    )


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.jpeg2k_decode(data, numthreads=1, planar=False)
