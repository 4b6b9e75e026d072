"""A JPEG 2000 codestream's main header, and its pixels."""

import contextlib
import struct
from dataclasses import dataclass

import numpy as np

from ...errors import CUT_OFF, UnreadableError
from ...picture.codings.wavelet import WaveletCoding
from ...picture.colour import REVERSIBLE, SEPARATE, YCBCR
from ...picture.geometry import Grid
from ...picture.limits import Limits
from ...picture.source import Samples
from ...solver.wavelet_cells import LEVELS
from ..native import codecs, isolated, pillow

_SIZE, _STYLE, _COMMENT, _FIRST_TILE = 0x51, 0x52, 0x64, 0x90
_MOST_COMPONENTS = 16
_TILE_BYTES = 14  # the markers of a tile without data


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
        """For the first `channels` components, as yet unmeasured."""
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


def decode(data: bytes, header: Codestream) -> tuple[np.ndarray, Samples]:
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
