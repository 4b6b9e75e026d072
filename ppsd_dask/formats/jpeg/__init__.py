"""JPEG. It is restored from its own coefficients wherever those can be read."""

import dataclasses
import io
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from PIL import Image

from ...codecs.base import Codec
from ...errors import WARNING, UnreadableError, detail
from ...picture.codings import JpegCoding
from ...picture.colour import SEPARATE, YCBCR, ColourSpace, from_video_range
from ...picture.geometry import Box
from ...picture.limits import Limits
from ...picture.metadata.exif import exif_orientation
from ...picture.source import Info, Patch, Samples, Source
from ...picture.syntax import jpeg_segment
from ...solver.dct_cells import QuantisedPlane
from ...storage import Location, read_bytes
from ..decoded import deep_jpeg_source, unchanged_source
from ..table import STAMP_SEGMENT, table_checksum
from .coefficients import (
    has_coefficients,
    read_coefficients,
    read_components,
    recover_coefficients,
    salvage,
    unchecked_pixels,
)
from .metadata import is_video_range, left_out, metadata_segments, read_metadata
from .stream import CutOffError, JpegStream, parse

_USUAL_PADDING = 64  # bytes that cameras leave after a scan

_AFTER_JFIF = 20


def crop_planes(planes: Sequence[QuantisedPlane], window: Box) -> tuple[QuantisedPlane, ...]:
    return tuple(each.covering(window) for each in planes)


class CoefficientSource(Source):
    def __init__(self, info: Info, planes: Sequence[QuantisedPlane], coding: JpegCoding) -> None:
        self.info = dataclasses.replace(info, coding=coding.describe())
        self.planes, self.colour, self.grid, self.halo = planes, coding.colour, coding.grid, coding.halo

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(Patch, window, crop_planes(self.planes, window), self.colour)


def _colour_space(stream: JpegStream) -> ColourSpace:
    if len(stream.components) == 4:  # Adobe stores CMYK inverted.
        return ColourSpace(YCBCR.matrix, (3,)) if stream.adobe_transform else ColourSpace(inverted=(0, 1, 2, 3))
    return YCBCR if stream.is_ycbcr else SEPARATE


def coefficients_of(stream: JpegStream) -> tuple[list[np.ndarray], int]:
    return read_coefficients(stream) if has_coefficients(stream) else (recover_coefficients(stream), 0)


def _shown(components: np.ndarray, info: Info) -> np.ndarray:
    pixels = components << info.samples.shift
    return int(info.samples.peak) - pixels if info.colour == "cmyk" else pixels


def _from_video_range(planes: Sequence[QuantisedPlane]) -> list[QuantisedPlane]:
    """Expand planes from video range, which multiplies the steps and moves luma's middle grey."""
    middles, above = (from_video_range([np.array(value)] * len(planes)) for value in (128.0, 129.0))
    expanded = []
    for plane, middle, next_level in zip(planes, middles, above, strict=True):
        indices, steps = plane.indices.astype(np.float32), plane.steps * np.float32(next_level - middle)
        indices[..., 0, 0] += 8 * (middle - 128) / steps[0, 0]
        expanded.append(QuantisedPlane(indices, steps, plane.factors))
    return expanded


def _lossy(stream: JpegStream, info: Info, limits: Limits) -> Source:
    coding, is_deep = JpegCoding(stream.steps, stream.factors, _colour_space(stream)), stream.bits > 8
    try:
        if is_deep:
            pixels = read_components(stream, from_ycbcr=coding.colour.has_chroma)
            return deep_jpeg_source(info, _shown(pixels, info), coding)
        indices, unused = coefficients_of(stream)
        if unused > _USUAL_PADDING:
            info = info.with_note(
                f"{WARNING}it may be damaged, as {unused:,} bytes of its data are not part of the image"
            )
    except CutOffError as error:
        if not limits.salvage:
            raise UnreadableError(f"{error}; --salvage restores what there is") from error
        indices, note = salvage(stream, has_coefficients(stream))
        info = info.with_note(note)
        if is_deep:
            pixels = unchecked_pixels(stream, from_ycbcr=coding.colour.has_chroma)
            return deep_jpeg_source(info, _shown(pixels, info), coding)
    planes = [QuantisedPlane(*each) for each in zip(indices, coding.steps, coding.factors, strict=True)]
    if is_video_range(stream):
        planes = _from_video_range(planes)
        info = info.with_note(f"its values are expanded from video range{detail('its comment is CS=ITU601')}")
    return CoefficientSource(info, planes, coding)


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    stream = parse(data)
    channels, metadata = len(stream.components), read_metadata(stream)
    # Coefficients are held by the decoder and by us while they are read, and later beside the result.
    limits.check_whole(stream.shape, 6 * sum(float(1 / (y * x)) for y, x in stream.factors) + channels)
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
        left_out=left_out(stream, data[stream.length :]),
    )
    if stream.is_lossless:
        return unchanged_source(info, _shown(read_components(stream), info), "its compression is lossless")
    return _lossy(stream, info, limits)


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    """Return a baseline JPEG at 4:4:4, since subsampling would undo what the chroma gained."""
    mode, stream, dpi = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[info.colour], io.BytesIO(), info.metadata.dpi
    image = Image.frombuffer(mode, pixels.shape[1::-1], pixels, "raw", mode, 0, 1)
    options = {"quality": quality, "subsampling": 0, "dpi": dpi if dpi and max(dpi) < 65535 else (0, 0)}
    try:
        image.save(stream, "JPEG", optimize=True, **options)
    except OSError:  # Pillow guesses too small a buffer for noise
        image.save(stream := io.BytesIO(), "JPEG", **options)
    data = stream.getvalue()
    start = _AFTER_JFIF if data[2:4] == b"\xff\xe0" else 2
    first, *others = metadata_segments(info.metadata) or [b""]
    mark = jpeg_segment(0xEF, STAMP_SEGMENT, table_checksum(data), stamp) if stamp else b""
    return b"".join([data[:start], first, mark, *others, data[start:]])


def decode(data: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(data)))
