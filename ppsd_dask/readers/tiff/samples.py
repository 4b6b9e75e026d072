"""What kind of numbers a page holds, and who can decode them."""

from typing import Any

import numpy as np

from ...errors import UnreadableError
from ...picture.palette import Palette
from ...picture.samples import Samples
from ..native import codecs
from .pixels import RGB, WHITE_IS_ZERO, YCBCR_CODED

OLD_JPEG, _PALETTE = 6, 3
_FOR_INDICES = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, Deflate, PackBits, LZMA and Zstandard
_MAX_SAMPLE_VALUE = 281
_UNSIGNED, _UNDEFINED = 1, 4  # sample formats
COLOURS = {0: "grey", 1: "grey", 2: "rgb", 5: "cmyk", 6: "rgb"}


def palette_of(page: Any) -> Palette | None:
    """If the page holds only indices, in a compression that is not just libtiff's."""
    is_indexed = page.photometric == _PALETTE and page.samplesperpixel == 1 and page.bitspersample <= 8
    if not is_indexed or page.colormap is None or page.compression not in _FOR_INDICES:
        return None
    colours = (page.colormap.T[:256] >> 8).astype(np.uint8)
    return Palette(np.pad(colours, ((0, 0), (0, 1)), constant_values=255).tobytes())


def needs_pillow(page: Any) -> bool:
    """Old-style JPEG, bilevel scans and other layouts that libtiff turns into plain pixels."""
    if palette_of(page):
        return False
    is_plain = page.bitspersample in (*range(8, 17), 32, 64) and page.photometric in COLOURS
    is_packed = page.photometric == YCBCR_CODED and page.is_subsampled
    has_own_layout = page.compression in codecs.JPEG + codecs.JPEG2000 + codecs.WEBP + codecs.JPEG_XL
    return not is_plain or (is_packed and not has_own_layout) or page.compression == OLD_JPEG


def samples_of(page: Any, *, by_pillow: bool, has_mask: bool) -> Samples:
    """The white of signed, floating-point and wide samples is preliminary: see `Page.with_peak`."""
    if page.sampleformat in (_UNSIGNED, _UNDEFINED) and np.max(page.bitspersample) <= 16:
        if by_pillow:
            return Samples.of_bits(8)
        black = page.tags.valueof(_MAX_SAMPLE_VALUE) if page.photometric == WHITE_IS_ZERO else None
        is_narrower = page.bitspersample == 16 and black in [2**bits - 1 for bits in range(9, 16)]
        return Samples.of_bits(int(black or 0).bit_length() if is_narrower else max(8, page.bitspersample))
    dtype = page.dtype
    if dtype is None or dtype.kind not in "uif" or page.bitspersample != 8 * dtype.itemsize:
        kind = "complex numbers" if page.sampleformat > _UNDEFINED else f"numbers of {page.bitspersample} bits"
        raise UnreadableError(f"its samples are {kind}, which are not supported")
    if by_pillow or page.photometric not in (1, RGB) or page.compression in codecs.JPEG or has_mask:
        raise UnreadableError(f"its {dtype.name} samples are only supported as grey or RGB, without JPEG or a mask")
    return Samples(dtype.newbyteorder("="), 1)


def stored_nodata(nodata: float | None, samples: Samples) -> float | None:
    """None if no sample can have that value."""
    if nodata is None:
        return None
    if samples.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(samples.dtype.type(nodata))
    limits, nodata = np.iinfo(samples.dtype), nodata * 2**samples.shift
    return nodata if limits.min <= nodata <= limits.max and nodata % 2**samples.shift == 0 else None
