"""JPEG XL. A file that wraps a JPEG is read as that JPEG; imagecodecs tells nothing of any other's header."""

import contextlib
import dataclasses
from dataclasses import dataclass

import imagecodecs
import numpy as np

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..picture.limits import Limits
from ..picture.metadata import Metadata, bare_exif, colour_code
from ..picture.pixels import WindowReader
from ..picture.source import CodingFacts, Info, Payload, Samples, Source, colour_of
from ..picture.syntax import box, boxes
from ..storage import Location, read_bytes
from . import jpeg
from .decoded import decoded_source, unchanged_source
from .native import codecs, isolated, libjxl
from .table import LOSSLESS, stamp_box

_LOSSY = "it is lossy JPEG XL, whose own filters leave nothing that ppsd can gain"
_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_EXTRAS = {b"jhgm": Payload("an HDR gain map"), b"jumb": "content credentials (JUMBF)"}
_CUSTOM = 2
_LINEAR_SRGB = 1, 8


class _Bits:
    """The fields of ISO 18181-1, lowest bit first."""

    def __init__(self, data: bytes) -> None:
        self.value, self.left = int.from_bytes(data, "little"), 8 * len(data)

    def take(self, count: int = 1) -> int:
        if count > self.left:
            raise UnreadableError(CUT_OFF)
        number, self.value, self.left = self.value & (1 << count) - 1, self.value >> count, self.left - count
        return number

    def choice(self, *options: tuple[int, int]) -> int:
        """Read a number for which two bits choose an offset and a count of further bits."""
        offset, count = options[self.take(2)]
        return offset + self.take(count)

    def enum(self) -> int:
        return self.choice((0, 0), (1, 0), (2, 4), (18, 6))

    def size(self) -> tuple[int, int]:
        is_small = self.take()

        def side() -> int:
            return 8 * (self.take(5) + 1) if is_small else self.choice((1, 9), (1, 13), (1, 18), (1, 30))

        height, ratio = side(), _RATIOS[self.take(3)]
        return height, height * ratio[0] // ratio[1] if ratio else side()

    def depth(self) -> int:
        if not self.take():
            return self.choice((8, 0), (10, 0), (12, 0), (1, 6))
        raise UnreadableError("its samples are floating point; save it to Zarr to restore those")


@dataclass
class Header:
    shape: tuple[int, int]
    orientation: int = 1
    bits: int = 8
    is_lossy: bool = True
    is_animated: bool = False
    premultiplied: bool = False
    has_profile: bool = False
    has_own_colours: bool = False  # a profile, or others that no colour code names
    cicp: tuple[int, int] | None = None


def _read_extras(bits: _Bits, header: Header) -> None:
    header.orientation = 1 + bits.take(3)
    if bits.take():
        bits.size()
    if bits.take():
        raise UnreadableError("JPEG XL with a preview frame is not supported; convert it to PNG with djxl")
    if bits.take():
        header.is_animated = True
        bits.choice((100, 0), (1000, 0), (1, 10), (1, 30))
        bits.choice((1, 0), (1001, 0), (1, 8), (1, 10))
        bits.choice((0, 0), (0, 3), (0, 16), (0, 32))
        bits.take()


def _read_colours(bits: _Bits, header: Header) -> None:
    header.has_profile, space = bool(bits.take()), bits.enum()
    if header.has_profile or bits.enum() != 1 or (primaries := 1 if space else bits.enum()) == _CUSTOM or bits.take():
        header.has_own_colours = True
    else:
        header.cicp = colour_code(12 if primaries == 11 else primaries, bits.enum())  # P3, under a D65 white


def parse_header(codestream: bytes) -> Header:
    bits = _Bits(codestream[2:1024])
    header = Header(bits.size())
    if bits.take():
        return header
    if bits.take():
        _read_extras(bits, header)
    header.bits = bits.depth()
    bits.take()
    for _ in range(bits.choice((0, 0), (1, 0), (2, 4), (1, 12))):
        if not bits.take():
            if bits.enum():
                raise UnreadableError("JPEG XL with channels other than colour and alpha is not supported")
            bits.depth()
            bits.choice((0, 0), (3, 0), (4, 0), (1, 3))
            bits.take(8 * bits.choice((0, 0), (0, 4), (16, 5), (48, 10)))
            header.premultiplied = bool(bits.take())
    header.is_lossy = bool(bits.take())
    if not bits.take():
        _read_colours(bits, header)
    return header


def codestream_of(data: bytes) -> bytes:
    if data.startswith(b"\xff\x0a"):
        return data
    return b"".join(
        bytes(body[4 * (kind == b"jxlp") :][:1024]) for kind, body in boxes(data) if kind in (b"jxlc", b"jxlp")
    )


def _metadata(found: dict[bytes, bytes], packed: list[bytes], header: Header) -> Metadata:
    found |= {each[:4]: isolated(codecs.call, "brotli_decode", each[4:]) for each in packed}
    return Metadata(exif=bare_exif(found.get(b"Exif")), xmp=found.get(b"xml "), cicp=header.cicp)


def lossy_source(info: Info, pixels: np.ndarray | WindowReader) -> Source:
    return unchanged_source(dataclasses.replace(info, coding=CodingFacts("jpegxl")), pixels, _LOSSY)


def _pixels(data: bytes, header: Header) -> tuple[np.ndarray, bytes | None]:
    """Decode the pixels, with their colour profile if they need one and it can be had."""
    if header.has_own_colours:
        with contextlib.suppress(NotImplementedError):
            return isolated(libjxl.decode_with_profile, data)
    pixels = isolated(codecs.call, "jpegxl_decode", data, index=0, keeporientation=True, numthreads=1)
    return np.atleast_3d(pixels), None


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    header, listed = parse_header(codestream_of(data)), [] if data.startswith(b"\xff\x0a") else list(boxes(data))
    limits.check_whole(header.shape, 40)
    found = {kind: bytes(body) for kind, body in listed if kind not in (b"jxlc", b"jxlp")}
    lost = [name for kind, name in _EXTRAS.items() if kind in found]
    if b"jbrd" in found:
        source = jpeg.read(bytes(isolated(codecs.call, "jpegxl_decode_jpeg", data)), limits, codec)
        own, outer = source.info.metadata, _metadata(found, [], header)
        metadata = dataclasses.replace(own, exif=own.exif or outer.exif, xmp=own.xmp or outer.xmp)
        source.info = dataclasses.replace(
            source.info, format="JPEG XL", metadata=metadata, left_out=(*source.info.left_out, *lost)
        )
        return source
    if header.bits > 16:
        raise UnreadableError(f"its samples have {header.bits} bits, and ppsd reads up to 16")
    pixels, profile = _pixels(data, header)
    metadata = _metadata(found, [bytes(body) for kind, body in listed if kind == b"brob"], header)
    if profile:
        metadata = dataclasses.replace(metadata, icc=profile)
    elif header.has_profile and header.is_lossy:
        metadata = dataclasses.replace(metadata, cicp=_LINEAR_SRGB)  # as libjxl gives it, unless told otherwise
    elif header.has_own_colours:
        lost.append("its colour profile")
    if header.is_animated:
        lost.append(Payload("further frames"))
    samples = Samples.of_bits(header.bits)
    info = Info(
        "JPEG XL",
        header.shape,
        pixels.shape[2],
        colour_of(pixels.shape[2]),
        samples,
        header.orientation,
        metadata,
        left_out=tuple(lost),
        premultiplied=header.premultiplied,
    )
    if header.is_lossy and not codec:
        return lossy_source(dataclasses.replace(info, bpp=8 * len(data) / info.pixels), pixels << samples.shift)
    return decoded_source(info, pixels << samples.shift, codec)


def _is_grey_in_colour(pixels: np.ndarray, info: Info) -> bool:
    return info.colour == "rgb" and all(np.array_equal(pixels[..., 0], pixels[..., each]) for each in (1, 2))


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    metadata, distance = info.metadata, 0 if quality == LOSSLESS else 0.1 + (100 - quality) * 0.09
    # XYB tints greys, and only a decoder that manages colours comes back from it to any space but sRGB.
    keeps_channels = bool(not distance or metadata.icc or metadata.cicp or _is_grey_in_colour(pixels, info))
    exif = box(b"Exif", bytes(4), metadata.exif) if metadata.exif else b""
    packet = box(b"xml ", metadata.xmp) if metadata.xmp else b""
    return libjxl.compress(pixels, info, distance, keeps_channels=keeps_channels) + exif + packet + stamp_box(stamp)


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.jpegxl_decode(data, numthreads=1)
