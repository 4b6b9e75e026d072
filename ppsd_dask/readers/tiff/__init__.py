"""TIFF, BigTIFF and SVS. Tiled files are read window by window, on the workers."""

import contextlib
import dataclasses
import io
from functools import partial
from typing import Any

import numpy as np

from ...codecs.base import Codec
from ...errors import UnreadableError, reading
from ...picture.colour import YCBCR
from ...picture.geometry import Box, Grid, as_stored
from ...picture.limits import Limits
from ...picture.pixels import PixelSource, WindowReader, take_samples
from ...picture.source import Info, Samples, Source, left_out
from ...storage import Location, absolute, name_of, read_bytes
from .. import jpeg
from ..decoded import decoded_source
from ..jpeg2000.codestream import decode, parse_codestream
from .jpeg_tiles import TiledJpegSource, find_coding, read_planes
from .pages import check_segments, first_page, page_metadata, segment_shape, segments

_OLD_JPEG, _JPEG, _APERIO_YCBCR = 6, 7, 33003
_JPEG2000 = (_APERIO_YCBCR, 33004, 33005, 34712)
_WHITE_IS_ZERO, _YCBCR = 0, 6
_UNSPECIFIED, _PREMULTIPLIED = 0, 1
_COLOURS = {0: "grey", 1: "grey", 2: "rgb", 5: "cmyk", 6: "rgb"}


def _decode_segment(page: Any, number: int, data: bytes, samples: Samples) -> np.ndarray:
    is_ycbcr = page.photometric == _YCBCR and page.compression != _JPEG
    if page.compression in _JPEG2000:
        header = parse_codestream(data[max(0, data.find(b"\xff\x4f\xff\x51")) :])
        if max(header.shape) > 2 * max(segment_shape(page)):
            raise UnreadableError("damaged: a tile is larger than the header says")
        pixels = np.atleast_3d(decode(data, header)[0])
        # The decoder itself converts what is subsampled or has a colour transform.
        is_raw = len(set(header.factors)) == 1 and not header.has_colour_transform
        is_ycbcr = is_raw and (is_ycbcr or page.compression == _APERIO_YCBCR)
    else:
        pixels = page.decode(data, number, jpegtables=page.jpegtables)[0][0]
        pixels = pixels << (8 * samples.dtype.itemsize - page.bitspersample)
    if is_ycbcr and pixels.shape[2] == 3:
        samples.store(np.dstack(YCBCR.merge(list(np.moveaxis(samples.to_scale(pixels), 2, 0)))), pixels)
    return int(samples.peak) - pixels if page.photometric == _WHITE_IS_ZERO else pixels


def _read_pixels(location: Location, samples: Samples, window: Box) -> np.ndarray:
    with reading(name_of(location)), first_page(location) as page:
        pixels = np.zeros((*window.shape, page.samplesperpixel), samples.dtype)
        for number, layer, box, data in segments(page, window):
            if data:
                shared = box.clipped(window)
                part = _decode_segment(page, number, data, samples)[shared.relative_to(box).slices]
                pixels[(*shared.relative_to(window).slices, slice(layer, layer + part.shape[2]))] = part
        return pixels


def _by_pillow(location: Location, info: Info, codec: Codec | None) -> Source:
    """Old-style JPEG, palettes, bilevel scans and other layouts that libtiff turns into plain pixels."""
    from PIL import TiffImagePlugin

    from ..jpeg.libjpeg import captured_stderr
    from ..plain import pillow_pixels

    image = TiffImagePlugin.TiffImageFile(io.BytesIO(read_bytes(location)))
    if image.mode in ("F", "I", "I;16S"):
        raise UnreadableError("its samples are signed or floating point; save it to Zarr to restore those")
    with captured_stderr(bytearray()):  # libtiff prints its doubts
        pixels = np.atleast_3d(pillow_pixels(image))
    pixels, channels = as_stored(pixels, info.orientation), pixels.shape[2]
    colour = "cmyk" if image.mode == "CMYK" else "grey" if channels < 3 else "rgb"
    samples = Samples.of_bits(8 * pixels.itemsize)
    return decoded_source(
        dataclasses.replace(info, channels=channels, colour=colour, samples=samples, has_bands=False), pixels, codec
    )


def _embedded_jpeg(location: Location, page: Any, info: Info, limits: Limits) -> Source | None:
    """Most old-style files hold one whole JPEG, whose coefficients serve better than libtiff's pixels."""
    with contextlib.suppress(Exception):
        start = np.ravel(page.tags.valueof(513) or page.dataoffsets)[0]
        source = jpeg.read(read_bytes(location)[start:], limits, None)
        if (source.info.shape, source.info.channels) == (info.shape, info.channels) and len(page.dataoffsets) == 1:
            tagged: dict[str, Any] = {"format": info.format, "metadata": info.metadata, "orientation": info.orientation}
            source.info = dataclasses.replace(source.info, **tagged)
            return source
    return None


def _wavelet_source(page: Any, info: Info, pixels: np.ndarray | WindowReader) -> Source:
    data = next(data for *_, data in segments(page, Box.around(info.shape)) if data)
    header = parse_codestream(data[data.index(b"\xff\x4f\xff\x51") :])
    is_ycc = page.compression == _APERIO_YCBCR or page.photometric == _YCBCR
    coding = header.coding(info.colour_channels, info.bpp or 0, is_ycc=is_ycc)
    size, levels = segment_shape(page), coding.levels
    # Each tile's transform starts afresh, which matches one grid only at the levels that divide the tile.
    for axis in (axis for axis in (0, 1) if size[axis] < info.shape[axis]):
        while levels and size[axis] % (max(each[axis] for each in coding.factors) << levels):
            levels -= 1
    coding = dataclasses.replace(coding, levels=levels, origin=(0, 0), tiling=Grid(size))
    return PixelSource(info, pixels, coding.measured(take_samples(pixels, info)))


def _page_info(location: Location, page: Any) -> Info:
    orientation, shape = page.tags.valueof(274, 1), (page.imagelength, page.imagewidth)
    others = sum(not (each.is_reduced or each.is_tiled) for each in page.parent.pages[1:64])
    return Info(
        "SVS" if page.is_svs else "TIFF",
        shape,
        page.samplesperpixel,
        _COLOURS.get(page.photometric, "rgb"),
        Samples.of_bits(page.bitspersample if isinstance(page.bitspersample, int) else 8),
        int(orientation) if orientation in range(1, 9) else 1,
        page_metadata(location, page),
        bpp=8 * sum(page.databytecounts) / (shape[0] * shape[1]),
        notes=left_out(others, "page"),
        has_bands=_UNSPECIFIED in page.extrasamples,
    )


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    with first_page(location) as page:
        shape = page.imagelength, page.imagewidth
        is_plain = page.sampleformat == 1 and page.bitspersample in range(8, 17) and page.photometric in _COLOURS
        is_packed = page.photometric == _YCBCR and page.is_subsampled and page.compression not in (_JPEG, *_JPEG2000)
        needs_pillow = not is_plain or is_packed or _PREMULTIPLIED in page.extrasamples or page.compression == _OLD_JPEG
        is_streamed = page.is_tiled and not needs_pillow
        limits.check_whole(segment_shape(page) if is_streamed else shape, 5 * page.samplesperpixel)
        limits.check_task(shape)
        info = _page_info(location, page)
        if page.compression == _OLD_JPEG and (source := _embedded_jpeg(location, page, info, limits)):
            return source
        if needs_pillow:
            return _by_pillow(location, info, codec)
        check_segments(page)
        if info.channels < info.colour_channels:
            raise UnreadableError(f"damaged: it claims {info.colour} with {info.channels} channel(s)")
        location = location if isinstance(location, bytes) else absolute(location)
        coding = find_coding(page) if page.compression == _JPEG else None
        if coding and page.bitspersample == 8:
            parts = zip(segment_shape(page), coding.grid.size, shape, strict=True)
            if all(side % block == 0 or side >= whole for side, block, whole in parts):
                if is_streamed:
                    return TiledJpegSource(info, location, coding)
                return jpeg.CoefficientSource(info, read_planes(page, Box.around(shape), coding), coding)
        reader = partial(_read_pixels, location, info.samples)
        pixels = reader if is_streamed else reader(Box.around(shape))
        if page.compression in _JPEG2000:
            return _wavelet_source(page, info, pixels)
        if coding and page.bitspersample > 8 and info.channels == info.colour_channels:
            return PixelSource(info, pixels, coding)
        return decoded_source(dataclasses.replace(info, bpp=None), pixels, codec)
