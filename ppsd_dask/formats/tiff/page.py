"""One page: described from its tags where the file is opened, and made a source wherever it is restored."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...codecs.base import Codec
from ...errors import UnreadableError, reading
from ...geometry import Box, Grid, as_stored
from ...picture import geo
from ...picture.codings import webp_coding
from ...picture.colour import SEPARATE, YCBCR, ColourSpace
from ...picture.limits import Limits
from ...picture.palette import Palette
from ...picture.pixels import PixelSource, ValidityReader, WindowReader
from ...picture.samples import Calibration, Samples
from ...picture.source import COLOUR_CHANNELS, Info, Source, colour_of
from ...picture.stack import Stack, StackSource
from ...storage import Location, name_of, read_bytes
from .. import jpeg, jpegxl, webp
from ..decoded import decoded_source, deep_jpeg_source, palette_source, usual_peak, wavelet_source
from ..native import codecs, isolated, pillow
from .jpeg_tiles import JpegTiles, TiledJpegSource
from .pixels import (
    APERIO_YCBCR,
    MASK,
    RGB,
    WHITE_IS_ZERO,
    YCBCR_CODED,
    PagePixels,
    Segments,
    codestream_in,
    is_by_libvips,
    mask_of,
    validity_of,
)
from .tags import nodata_of

OLD_JPEG, _PALETTE = 6, 3
_FOR_INDICES = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, Deflate, PackBits, LZMA and Zstandard
_MAX_SAMPLE_VALUE = 281
_UNSIGNED, _UNDEFINED = 1, 4  # sample formats
COLOURS = {0: "grey", 1: "grey", 2: "rgb", 5: "cmyk", 6: "rgb"}

_UNSPECIFIED, _PREMULTIPLIED = 0, 1


def palette_of(page: Any) -> Palette | None:
    """Return the palette of a page that holds only indices, in a compression that is not just libtiff's."""
    is_indexed = page.photometric == _PALETTE and page.samplesperpixel == 1 and page.bitspersample <= 8
    if not is_indexed or page.colormap is None or page.compression not in _FOR_INDICES:
        return None
    colours = (page.colormap.T[:256] >> 8).astype(np.uint8)
    return Palette(np.pad(colours, ((0, 0), (0, 1)), constant_values=255).tobytes())


def needs_pillow(page: Any) -> bool:
    """Return True for old-style JPEG, bilevel scans and other layouts that only libtiff decodes."""
    if palette_of(page):
        return False
    is_plain = page.bitspersample in (*range(8, 17), 32, 64) and page.photometric in COLOURS
    is_packed = page.photometric == YCBCR_CODED and page.is_subsampled
    has_own_layout = page.compression in codecs.JPEG + codecs.JPEG2000 + codecs.WEBP + codecs.JPEG_XL
    return not is_plain or (is_packed and not has_own_layout) or page.compression == OLD_JPEG


def samples_of(page: Any, *, by_pillow: bool, has_mask: bool) -> Samples:
    """Return a page's sample type. White is preliminary for signed, float and wide ones: see `Page.with_peak`."""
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
    """Return nodata as the samples store it, or None if no sample can have that value."""
    if nodata is None:
        return None
    if samples.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(samples.dtype.type(nodata))
    limits, nodata = np.iinfo(samples.dtype), nodata * 2**samples.shift
    return nodata if limits.min <= nodata <= limits.max and nodata % 2**samples.shift == 0 else None


def _page_pixels(location: Location, frame: Any, samples: Samples, blank: float, shift: int = 0) -> PagePixels:
    page, segments = frame.keyframe, Segments.of(location, frame, shift)
    together = page.samplesperpixel // len(segments.offsets)
    is_coded_as_shown = page.photometric != YCBCR_CODED and together > 1
    space = {3: "RGB", 4: "CMYK"}.get(together) if is_coded_as_shown else None
    coding = codecs.SegmentCoding(
        int(page.compression),
        segments.size[1],
        together,
        page.parent.byteorder + samples.dtype.char,
        page.bitspersample if isinstance(page.bitspersample, int) else 8,
        int(page.predictor),
        page.fillorder == 2,
        frame.jpegtables,
        (space, space),
    )
    return PagePixels(segments, coding, int(page.photometric), page.samplesperpixel, samples, blank)


@dataclass(frozen=True)
class Page:
    """One TIFF page or DICOM plane, which can be sent to a worker and opened there."""

    info: Info
    pixels: PagePixels
    mask: PagePixels | None
    number: int | None  # in the file; only for a page that Pillow decodes
    old_jpeg_at: int | None
    palette: Palette | None = None  # `pixels` then gives indices

    @classmethod
    def of(cls, location: Location, frame: Any, mask: Any = None, *, is_slide: bool = False, shift: int = 0) -> "Page":
        page = frame.keyframe
        if page.imagedepth > 1:
            raise UnreadableError("it is a volume in one page; save it as OME-TIFF to restore it")
        by_pillow, palette, orientation = needs_pillow(page), palette_of(page), page.tags.valueof(274, 1)
        samples = samples_of(page, by_pillow=by_pillow, has_mask=mask is not None)
        colour, nodata = (
            "grey" if palette else COLOURS.get(page.photometric, "rgb"),
            stored_nodata(nodata_of(page), samples),
        )
        background = samples.peak if is_slide and colour == "rgb" and samples.fills_its_type else 0
        blank = background if nodata is None else nodata
        pixels = _page_pixels(location, frame, samples, blank, shift)
        if by_pillow and pixels.segments.is_sparse and page.compression != OLD_JPEG:
            raise UnreadableError("it leaves tiles out, which is not supported with its kind of samples")
        shape = page.imagelength, page.imagewidth
        extras = page.samplesperpixel - COLOUR_CHANNELS[colour]
        if extras < 0 and not by_pillow:
            raise UnreadableError(f"damaged: it claims {colour} with {page.samplesperpixel} channel(s)")
        # A scale is that of the stored numbers, so a result must not keep them inverted.
        is_inverted = page.photometric == WHITE_IS_ZERO and not by_pillow and geo.METADATA in page.tags
        info = Info(
            "SVS" if page.is_svs else "TIFF",
            shape,
            page.samplesperpixel,
            colour,
            samples,
            int(orientation) if orientation in range(1, 9) else 1,
            bpp=8 * int(pixels.segments.lengths.sum()) / (shape[0] * shape[1]),
            has_bands=extras > 1 or _UNSPECIFIED in page.extrasamples,
            premultiplied=extras == 1 and _PREMULTIPLIED in page.extrasamples and not by_pillow,
            nodata=nodata,
            has_mask=mask is not None,
            is_sparse=pixels.segments.is_sparse and not blank == samples.peak != nodata,
            is_tiled=page.is_tiled,
            calibration=Calibration.of(samples, is_inverted=True) if is_inverted and not extras else None,
        )
        masked = (
            dataclasses.replace(_page_pixels(location, mask, Samples.of_bits(8), 0), photometric=MASK) if mask else None
        )
        is_one_stream = page.compression == OLD_JPEG and len(page.dataoffsets) == 1
        start = int(np.ravel(page.tags.valueof(513) or page.dataoffsets)[0]) if is_one_stream else None
        return cls(info, pixels, masked, frame.index if by_pillow else None, start, palette)

    def with_peak(self, peak: float) -> "Page":
        """Return the page with that white, if its sample type does not tell one."""
        if self.info.samples.fills_its_type:
            return self
        samples = Samples(self.info.samples.dtype, peak)
        info = dataclasses.replace(self.info, samples=samples)
        return dataclasses.replace(self, info=info, pixels=dataclasses.replace(self.pixels, samples=samples))

    def usual_peak(self, limits: Limits) -> float:
        Limits(limits.max_pixels).check_whole(
            self.pixels.segments.size, 2 * self.info.samples.dtype.itemsize * self.info.channels
        )
        return usual_peak(self.info.samples.dtype, self.pixels.largest(self.info.nodata))

    def open(self, limits: Limits, codec: Codec | None) -> Source:
        info, segments = self.info, self.pixels.segments
        with reading(name_of(segments.location)):
            is_streamed = info.is_tiled and self.number is None
            limits.check_whole(
                segments.size if is_streamed else info.shape, (4 + info.samples.dtype.itemsize) * info.channels
            )
            if self.number is not None:
                source = _embedded_jpeg(self, limits) or self._by_pillow(self.number, codec)
            elif self.palette:
                source = self._by_palette(self.palette, is_streamed, codec)
            else:
                source = self._source(is_streamed, codec)
        source.validity = self.validity
        return source

    @property
    def is_as_stored(self) -> bool:
        """Whether `pixels` gives what the source will, and `info` describes that."""
        return self.number is None and self.palette is None

    @property
    def validity(self) -> ValidityReader | None:
        if not self.is_as_stored:
            return partial(mask_of, self.mask) if self.mask else None
        has_nodata = self.info.nodata is not None
        if self.pixels.segments.is_sparse or self.mask or has_nodata:
            return partial(validity_of, self.pixels, self.mask, has_nodata)
        return None

    def _by_palette(self, palette: Palette, is_streamed: bool, codec: Codec | None) -> Source:
        info = dataclasses.replace(self.info, bpp=None)
        indices = self.pixels if is_streamed else self.pixels(Box.around(info.shape))[..., 0]
        has_gaps = info.has_mask or info.is_sparse or info.nodata is not None
        source = palette_source(info, Palette(palette.colours, indices), "it holds labels" if has_gaps else None)
        return source if has_gaps else decoded_source(source.info, source.pixels, codec)

    def _by_pillow(self, number: int, codec: Codec | None) -> Source:
        image = isolated(pillow.decode, read_bytes(self.pixels.segments.location), "TIFF", number)
        pixels, channels = as_stored(image.pixels, self.info.orientation), image.pixels.shape[2]
        colour, samples = "cmyk" if image.mode == "CMYK" else colour_of(channels), Samples.of_bits(8 * pixels.itemsize)
        info = dataclasses.replace(
            self.info, channels=channels, colour=colour, samples=samples, has_bands=False, bpp=None
        )
        if image.palette:
            palette = image.palette.as_stored(info.orientation)
            info = dataclasses.replace(info, metadata=dataclasses.replace(info.metadata, palette=palette))
        elif image.mode == "LAB":
            info = dataclasses.replace(info, metadata=dataclasses.replace(info.metadata, icc=None))
            info = info.with_note("its Lab colours are converted to sRGB")
        return decoded_source(info, pixels, codec)

    def _source(self, is_streamed: bool, codec: Codec | None) -> Source:
        info, reader, whole = self.info, self.pixels, Box.around(self.info.shape)
        compression, stored = reader.coding.compression, reader.segments.lengths[0].any()
        tiles = JpegTiles.find(reader) if stored and compression in codecs.JPEG else None
        is_on_one_grid = tiles and tiles.is_on_one_grid(info.shape)
        if tiles and is_on_one_grid and info.samples.bits == 8:
            if is_streamed:
                return TiledJpegSource(info, tiles)
            return jpeg.CoefficientSource(info, tiles.read_planes(whole), tiles.coding)
        if tiles and reader.photometric == RGB and tiles.coding.colour.has_chroma:
            reader = dataclasses.replace(
                reader, coding=dataclasses.replace(reader.coding, jpeg_colours=("YCbCr", "RGB"))
            )
        pixels = reader if is_streamed else reader(whole)
        if tiles and is_on_one_grid:
            return deep_jpeg_source(info, pixels, tiles.coding, self.validity)
        if stored and compression in codecs.JPEG2000:
            return self._wavelet_source(pixels)
        if stored and compression in codecs.WEBP and info.colour == "rgb":
            frames = [webp.first_frame(each) for each in reader.segments.samples(9)]
            if indices := [webp.quantiser_index(frame) for kind, frame in frames if kind == b"VP8 "]:
                return PixelSource(info, pixels, webp_coding(float(np.median(indices)), YCBCR))
        if stored and compression in codecs.JPEG_XL and not codec:
            (first,) = reader.segments.samples(1)
            if jpegxl.parse_header(jpegxl.codestream_of(first)).is_lossy:
                return jpegxl.lossy_source(info, pixels)
        return decoded_source(dataclasses.replace(info, bpp=None), pixels, codec, validity=self.validity)

    def _wavelet_source(self, pixels: np.ndarray | WindowReader) -> Source:
        info, size = self.info, self.pixels.segments.size
        header = codestream_in(first := self.pixels.segments.samples(1)[0])
        is_ycc = self.pixels.coding.compression == APERIO_YCBCR or self.pixels.photometric == YCBCR_CODED
        coding = header.coding(info.colour_channels, info.bpp or 0, is_ycc=is_ycc)
        coding = coding if len(header.factors) > 1 else dataclasses.replace(coding, colour=SEPARATE)
        if (
            coding.colour.matrix
            and header.has_colour_transform
            and is_by_libvips(self.pixels.coding.compression, first, header)
        ):
            twice = np.array(coding.colour.matrix) @ np.array(YCBCR.matrix)
            coding = dataclasses.replace(coding, colour=ColourSpace(tuple(map(tuple, twice.tolist()))))
        levels = coding.levels
        # Each tile's transform starts afresh, which matches one grid only at the levels that divide the tile.
        for axis in (axis for axis in (0, 1) if size[axis] < info.shape[axis]):
            while levels and size[axis] % (max(each[axis] for each in coding.factors) << levels):
                levels -= 1
        coding = dataclasses.replace(coding, levels=levels, origin=(0, 0), tiling=Grid(size))
        return wavelet_source(info, pixels, coding, self.validity)


def _embedded_jpeg(page: Page, limits: Limits) -> Source | None:
    """Open the JPEG inside an old-style file, whose coefficients serve better than libtiff's pixels."""
    if page.old_jpeg_at is None:
        return None
    with contextlib.suppress(UnreadableError, ValueError):
        source = jpeg.read(read_bytes(page.pixels.segments.location)[page.old_jpeg_at :], limits, None)
        if (source.info.shape, source.info.channels) == (page.info.shape, page.info.channels):
            source.info = dataclasses.replace(page.info, coding=source.info.coding)
            return source
    return None


def source_of_pages(
    pages: Sequence[Page], sizes: Mapping[str, int], left_out: Sequence[str], limits: Limits, codec: Codec | None
) -> Source:
    """Make one source of pages. `sizes` has their axes, the fastest last, which count only if they fill them."""
    info = dataclasses.replace(pages[0].info, left_out=tuple(left_out))
    limits.check_task(info.pixels * len(pages))
    if len(pages) == 1:
        return dataclasses.replace(pages[0], info=info).open(limits, codec)
    # The stack tells its notes once.
    quiet = [dataclasses.replace(each, info=dataclasses.replace(each.info, notes=())) for each in pages]
    planes = [partial(each.open, limits, codec) for each in quiet]
    if len(pages) != math.prod(sizes.values()):
        return StackSource(info, Stack("z", (len(pages),), planes, are_pages=True))
    axes = {axis: size for axis, size in sizes.items() if size > 1}
    return StackSource(info, Stack("".join(axes), tuple(axes.values()), planes))
