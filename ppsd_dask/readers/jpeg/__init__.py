"""JPEG files, restored from their own coefficients wherever those can be read."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import imagecodecs
import numpy as np

from ...codecs.base import Codec
from ...errors import UnreadableError
from ...picture.codings.jpeg import JpegCoding
from ...picture.colour import SEPARATE, YCBCR, ColourSpace
from ...picture.geometry import Box, sample_boxes, tiles
from ...picture.limits import Limits
from ...picture.metadata import exif_orientation
from ...picture.pixels import PixelSource
from ...picture.source import Info, Patch, Samples, Source
from ...solver.dct_cells import QuantisedPlane, coarseness_of
from ...storage import Location, read_bytes
from .libjpeg import check_length, read_coefficients
from .stream import JpegStream, parse

_RESAVED_BELOW = 7.0  # the coarseness of quality 75; a coarser save wipes out the earlier lattice
_LOW_QUALITY = 9.5  # that of quality 60; a finer JPEG may well be the original that its owner wants back


def crop_planes(planes: Sequence[QuantisedPlane], window: Box) -> tuple[QuantisedPlane, ...]:
    cropped = []
    for plane in planes:
        down, across = (8 * factor for factor in plane.factors)
        blocks = Box(window.top // down, window.left // across, -(-window.bottom // down), -(-window.right // across))
        cropped.append(dataclasses.replace(plane, indices=plane.indices[blocks.slices]))
    return tuple(cropped)


class CoefficientSource(Source):
    def __init__(self, info: Info, planes: Sequence[QuantisedPlane], coding: JpegCoding) -> None:
        self.info = dataclasses.replace(info, coding={**coding.describe(), **info.coding})
        self.planes, self.colour, self.grid, self.halo = planes, coding.colour, coding.grid, coding.halo

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(Patch, window, crop_planes(self.planes, window), self.colour)


def _colour_space(stream: JpegStream) -> ColourSpace:
    """libjpeg's rules, and Adobe's habit of storing CMYK inverted."""
    transform, names = stream.adobe_transform, bytes(each.identifier for each in stream.components)
    if len(names) == 4:
        return ColourSpace(YCBCR.matrix, (3,)) if transform else ColourSpace(inverted=(0, 1, 2, 3))
    is_rgb = not stream.find(0xE0, b"JFIF\0") and (transform == 0 or (transform is None and names == b"RGB"))
    return YCBCR if len(names) == 3 and not is_rgb else SEPARATE


def _left_out(stream: JpegStream, trailer: bytes) -> tuple[str, ...]:
    extras = []
    if b"\xff\xd8\xff" in trailer or stream.find(0xE2, b"MPF\0"):
        is_hdr = any(
            sign in trailer or sign in (stream.metadata.xmp or b"") for sign in (b"hdrgm", b"HDRGainMap", b"21496")
        )
        extras.append("an HDR gain map" if is_hdr else "the further pictures in the file")
    if b"ftyp" in trailer:
        extras.append("a video clip")
    return (f"only the main picture is kept; left out: {' and '.join(extras)}",) if extras else ()


def _from_pixels(data: bytes, stream: JpegStream, info: Info, coding: JpegCoding | None) -> Source:
    """For 12-bit and lossless files, whose coefficients jpeglib cannot give."""
    check_length(stream)
    pixels = imagecodecs.jpeg8_decode(data) << (8 * info.samples.dtype.itemsize - stream.bits)
    if info.colour == "cmyk":
        pixels = int(info.samples.peak) - pixels
    return PixelSource(info, pixels, coding)


def _with_history(source: CoefficientSource) -> Source:
    """A coarse JPEG that was saved again finely is restored by its earlier tables."""
    from ...history.hidden_jpeg import find_history
    from ..decoded import history_source

    info = source.info
    samples = [(box, source.loader(box)().decode()) for box in sample_boxes(info.shape)[::2]]
    history = find_history(samples, resaved=source.planes[0].steps)
    if history is None or coarseness_of(history.steps[0]) < _LOW_QUALITY:
        return source
    pixels = np.empty((*info.shape, info.channels), np.uint8)
    for box in tiles(info.shape, 1024):
        window = source.window(box)
        info.samples.store(
            np.dstack(source.loader(window)().decode())[box.relative_to(window).slices], pixels[box.slices]
        )
    found = history_source(dataclasses.replace(info, coding={}), pixels, history, samples)
    found.add_note(f"it was saved again at quality {info.coding['quality']}")
    return found


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    stream = parse(data)
    channels, metadata = len(stream.components), stream.metadata
    # Coefficients are held twice while they are read, and later once beside the result.
    limits.check_whole(stream.shape, 4 * sum(float(1 / (y * x)) for y, x in stream.factors) + channels)
    if channels == 2:
        raise UnreadableError("a JPEG with two components has no defined colours")
    info = Info(
        "JPEG",
        stream.shape,
        channels,
        {1: "grey", 3: "rgb", 4: "cmyk"}[channels],
        Samples.of_bits(stream.bits),
        exif_orientation(metadata.exif),
        metadata,
        bpp=8 * (len(stream.coded) + 18) / (stream.shape[0] * stream.shape[1]),  # with a bare JFIF header
        notes=_left_out(stream, data[stream.length :]),
    )
    if stream.is_lossless:
        return _from_pixels(data, stream, dataclasses.replace(info, unchanged="the coding is lossless"), None)
    coding = JpegCoding(stream.steps, stream.factors, _colour_space(stream))
    if stream.bits > 8:
        return _from_pixels(data, stream, info, coding)
    planes = [
        QuantisedPlane(*each) for each in zip(read_coefficients(stream), coding.steps, coding.factors, strict=True)
    ]
    source = CoefficientSource(info, planes, coding)
    may_be_resaved = coarseness_of(coding.steps[0]) < _RESAVED_BELOW and 64 % max(coding.grid.size) == 0
    return _with_history(source) if may_be_resaved else source
