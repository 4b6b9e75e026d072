"""JPEG 2000: JP2 files and bare codestreams. A library codes the codestream, and the boxes are handled here."""

import contextlib
import dataclasses
import math
import struct
from dataclasses import dataclass
from fractions import Fraction

import imagecodecs
import numpy as np

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..geometry import Grid
from ..picture import geo
from ..picture.codings import WaveletCoding
from ..picture.colour import REVERSIBLE, SEPARATE, YCBCR
from ..picture.geo import JP2_GEO, as_geotiff
from ..picture.limits import Limits
from ..picture.metadata import Metadata, bare_exif
from ..picture.metadata.iptc import as_text
from ..picture.metadata.profiles import colour_of_profile
from ..picture.samples import Calibration
from ..picture.source import COLOUR_CHANNELS, Info, Samples, Source, colour_of, further
from ..picture.syntax import box, boxes, find_box
from ..solver.wavelet_cells import LEVELS
from ..storage import Location, read_bytes
from .decoded import unchanged_source, wavelet_source
from .native import codecs, isolated, pillow
from .table import LOSSLESS, stamp_box

_SIZE, _STYLE, _COMMENT, _FIRST_TILE = 0x51, 0x52, 0x64, 0x90
_EXIF_BOX, _XMP_BOX = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")  # names of uuid boxes
_MOST_COMPONENTS = 16
_TILE_BYTES = 14  # the markers of a tile without data

_CMYK, _SYCC = 12, 18
_STRAIGHT, _PREMULTIPLIED = 1, 2
_ENCODERS = (b"Created by OpenJPEG", b"Kakadu", b"Kdu-", b"Creator: JasPer", b"ppsd-dask result")

_SIGNATURE = box(b"jP  ", b"\r\n\x87\n")
_SPACES = {"rgb": 16, "grey": 17, "cmyk": 12}
_NAMED, _SIMPLE_PROFILE, _ANY_PROFILE = 1, 2, 3  # ways to give the colour space
_WAVELETS = 7

_AS_TEXT = 1


@dataclass(frozen=True)
class Codestream:
    shape: tuple[int, int]
    origin: tuple[int, int]
    tiling: Grid | None
    bits: tuple[int, ...]
    factors: tuple[tuple[int, int], ...]
    has_colour_transform: bool
    levels: int
    reversible: bool
    comment: bytes
    is_signed: bool

    @property
    def is_measurement(self) -> bool:
        """Whether its numbers are signed or wider than 16 bits, as no photo's are."""
        return self.is_signed or max(self.bits) > 16

    def coding(self, channels: int, bpp: float, *, is_ycc: bool) -> WaveletCoding:
        """Return the coding of the first `channels` components, as yet unmeasured."""
        factors = (self.factors + ((1, 1),) * channels)[:channels]
        colour = SEPARATE
        if channels >= 3 and self.has_colour_transform:
            colour = REVERSIBLE if self.reversible else YCBCR
        elif channels == 3 and (is_ycc or (len(self.factors) == 3 and factors[1] != factors[0])):
            colour = YCBCR
        return WaveletCoding(factors, bpp, colour, self.reversible, min(self.levels, LEVELS), self.origin, self.tiling)


def _main_header(data: bytes | memoryview) -> dict[int, bytes]:
    segments, at = {}, 2
    while at + 4 <= len(data) and data[at + 1] != _FIRST_TILE:
        (length,) = struct.unpack_from(">H", data, at + 2)
        segments[data[at + 1]], at = bytes(data[at + 4 : at + 2 + length]), at + 2 + length
    if at + 4 > len(data):
        raise UnreadableError(CUT_OFF)
    if len(segments.get(_SIZE, b"")) < 39 or len(segments.get(_STYLE, b"")) < 10:
        raise UnreadableError("damaged: its main header is incomplete")
    return segments


def parse_codestream(data: bytes | memoryview, limits: Limits | None = None) -> Codestream:
    segments = _main_header(data)
    right, bottom, left, top, tile_width, tile_height, tile_left, tile_top, count = struct.unpack_from(
        ">8IH", segments[_SIZE], 2
    )
    components = [segments[_SIZE][36 + 3 * number : 39 + 3 * number].ljust(3, b"\0") for number in range(count)]
    if not (count and tile_width and tile_height and all(each[1] and each[2] for each in components)):
        raise UnreadableError("damaged: its components or its tiles have no size")
    if count > _MOST_COMPONENTS:
        raise UnreadableError(f"it has {count} components, and ppsd reads up to {_MOST_COMPONENTS}")
    if limits:
        limits.check_whole((bottom - top, right - left), 8 * count)
    # OpenJPEG spends kilobytes on each tile that the header claims, before it looks for any.
    tiles = -(-(right - tile_left) // tile_width) * -(-(bottom - tile_top) // tile_height)
    if tiles * _TILE_BYTES > len(data):
        raise UnreadableError(f"damaged or cut off: it claims {tiles:,} tiles, and is too short to hold them")
    is_tiled = tile_left + tile_width < right or tile_top + tile_height < bottom
    style = segments[_STYLE]
    return Codestream(
        (bottom - top, right - left),
        (top, left),
        Grid((tile_height, tile_width), (tile_top - top, tile_left - left)) if is_tiled else None,
        tuple((each[0] & 127) + 1 for each in components),
        tuple((each[2], each[1]) for each in components),
        bool(style[4]),
        style[5],
        bool(style[9]),
        segments.get(_COMMENT, b"")[2:],
        components[0][0] > 127,
    )


def decode_pixels(data: bytes, header: Codestream) -> tuple[np.ndarray, Samples]:
    """Decode a codestream or a whole JP2 file. A measurement keeps its numbers, and other pixels fill 8 or 16 bits."""
    bits = max(header.bits)
    with contextlib.suppress(NotImplementedError):  # components that differ in size or depth
        pixels = isolated(codecs.call, "jpeg2k_decode", data, numthreads=1, planar=False)
        if header.is_measurement:
            return pixels, Samples(pixels.dtype, max(1, 2 ** (bits - header.is_signed) - 1))
        samples = Samples.of_bits(bits)
        return (pixels << samples.shift).astype(samples.dtype, copy=False), samples
    if bits > 8 or header.is_signed:  # Pillow would make unsigned bytes of them.
        raise UnreadableError(
            "its components differ in size or depth, which is supported only for unsigned ones of up to 8 bits"
        )
    pixels = isolated(pillow.decode, data, "JPEG2000").pixels
    return pixels, Samples.of_bits(8 * pixels.itemsize)


def _metadata(data: bytes, header: memoryview) -> Metadata:
    extras = {bytes(body[:16]): bytes(body[16:]) for kind, body in boxes(data) if kind == b"uuid"}
    profiles = [bytes(body[3:]) for kind, body in boxes(header) if kind == b"colr" and body[0] in (2, 3)]
    metadata = Metadata(next(iter(profiles), None), bare_exif(extras.get(_EXIF_BOX)), extras.get(_XMP_BOX))
    for _, body in boxes(find_box(header, b"res ")):
        down, per_down, across, per_across, down_power, across_power = struct.unpack(">4H2b", body)
        if down and per_down and across and per_across:
            dpi = 0.0254 * across / per_across * 10**across_power, 0.0254 * down / per_down * 10**down_power
            metadata = dataclasses.replace(metadata, dpi=dpi)
    if geo.JP2_GEO in extras:  # GeoJP2 keeps its tags in a TIFF of one pixel
        metadata = dataclasses.replace(metadata, geo_tags=geo.from_geotiff(extras[geo.JP2_GEO]))
    return metadata


def _alpha(header: memoryview) -> int:
    """Return the type that the file gives to its channel of opacity, if it has one."""
    table = find_box(header, b"cdef")[2:]
    kinds = [kind for _, kind, _ in struct.iter_unpack(">3H", table[: len(table) // 6 * 6])]
    return next((kind for kind in kinds if kind in (_STRAIGHT, _PREMULTIPLIED)), 0)


def needs_tiff(location: Location) -> bool:
    data = read_bytes(location)
    if data.startswith(b"\xff"):
        return parse_codestream(data).is_measurement
    is_map = b"gml.root-instance" in data or geo.needs_geotiff(_metadata(data, find_box(data, b"jp2h")).geo_tags)
    return is_map or parse_codestream(find_box(data, b"jp2c")).is_measurement


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    is_raw = data.startswith(b"\xff")
    header = memoryview(b"") if is_raw else find_box(data, b"jp2h")
    coded = data if is_raw else find_box(data, b"jp2c")
    stream = parse_codestream(coded, limits)
    pixels, samples = decode_pixels(data, stream)
    channels, named = np.atleast_3d(pixels).shape[2], find_box(header, b"colr")
    space = int.from_bytes(named[3:7], "big") if named[:1] == b"\1" else None
    metadata = Metadata() if is_raw else _metadata(data, header)
    is_cmyk = space == _CMYK or colour_of_profile(metadata.icc or b"") == "cmyk"
    colour = "cmyk" if is_cmyk and channels >= 4 else colour_of(channels)
    extras = channels - COLOUR_CHANNELS[colour]
    has_alpha = extras == 1 and (_alpha(header) or find_box(header, b"pclr"))
    if stream.comment and not stream.comment.startswith(_ENCODERS):
        metadata = dataclasses.replace(metadata, texts=(("Comment", as_text(stream.comment)),))
    kinds = [] if is_raw else [kind for kind, _ in boxes(data)]
    unread = {b"xml ", b"asoc"}.intersection(kinds)
    if b"asoc" in unread and b"gml.root-instance" in data:
        # GDAL too prefers GeoJP2.
        tags = metadata.geo_tags if geo.as_world(metadata.geo_tags) else geo.from_gml(data)
        if tags:
            unread.remove(b"asoc")
            metadata = dataclasses.replace(metadata, geo_tags=tags)
    info = Info(
        "JPEG 2000",
        pixels.shape[:2],
        channels,
        colour,
        samples,
        metadata=metadata,
        calibration=Calibration.of(samples) if stream.is_measurement and not metadata.geo_tags else None,
        has_bands=extras > 0 and not has_alpha,
        premultiplied=extras == 1 and _alpha(header) == _PREMULTIPLIED,
        left_out=(*further(kinds.count(b"jp2c") - 1, "image"), *(["its XML boxes, such as GML"] if unread else [])),
        bpp=8 * len(coded) / (stream.shape[0] * stream.shape[1]),
    )
    if max(stream.bits) < 8 or find_box(header, b"pclr"):
        reason = "it has a palette or fewer than 8 bits, so it is no photograph"
        return unchanged_source(info, pixels, reason)
    coding = stream.coding(info.colour_channels, info.bpp or 0, is_ycc=space == _SYCC)
    return wavelet_source(info, pixels, coding)


def compress(pixels: np.ndarray, info: Info, quality: int) -> bytes:
    is_lossless = quality == LOSSLESS
    target = 0 if is_lossless else 20 + round(0.4 * quality)  # in dB
    layout = {"codecformat": "j2k", "planar": False, "bitspersample": info.samples.bits, "numthreads": 1}
    return bytes(imagecodecs.jpeg2k_encode(pixels, target, reversible=is_lossless, **layout))


def _resolution(dpi: tuple[float, float]) -> bytes:
    """Return the box of pixels per metre, each a ratio of two 16-bit numbers and a power of ten. Down comes first."""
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
    named = {JP2_GEO: place, _EXIF_BOX: metadata.exif, _XMP_BOX: metadata.xmp}
    blocks = [box(b"uuid", name, data) for name, data in named.items() if data]
    coded = box(b"jp2c", compress(pixels, info, quality))
    return b"".join(
        [_SIGNATURE, box(b"ftyp", brands), _header(pixels.shape[:2], info), *blocks, coded, stamp_box(stamp)]
    )


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.jpeg2k_decode(data, numthreads=1, planar=False)


def encode_codestream(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    """Return a bare codestream. Its stamp is a comment, right after the image's size."""
    data = compress(pixels, info, quality)
    if not stamp:
        return data
    after_size = 4 + int.from_bytes(data[4:6], "big")
    return (
        data[:after_size] + struct.pack(">BBHH", 0xFF, _COMMENT, 4 + len(stamp), _AS_TEXT) + stamp + data[after_size:]
    )
