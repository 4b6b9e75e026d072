"""TIFF whose strips or tiles are JPEG streams: their coefficients are joined into one plane per component."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...codecs.jpeg_model import LEVEL_SHIFT
from ...errors import UnreadableError, reading
from ...picture.codings.jpeg import JpegCoding
from ...picture.colour import SEPARATE, YCBCR, ColourSpace
from ...picture.geometry import Box
from ...picture.source import Info, Patch, Source
from ...solver.dct_cells import QuantisedPlane
from ...storage import Location, name_of
from ..jpeg import crop_planes
from ..jpeg.libjpeg import read_coefficients
from ..jpeg.stream import JpegStream, parse
from .pages import first_page, segment_shape, segments

_WHITE_IS_ZERO, _RGB, _YCBCR = 0, 2, 6


def _parse_segment(page: Any, data: bytes) -> JpegStream:
    stream = parse(page.jpegtables[:-2] + data[2:] if page.jpegtables else data)
    if any(side > 2 * most + 32 for side, most in zip(stream.shape, segment_shape(page), strict=True)):
        raise UnreadableError("damaged: a tile is larger than the header says")
    return stream


def find_coding(page: Any) -> JpegCoding | None:
    """By the first stored segment; None if there is none."""
    whole = Box(0, 0, page.imagelength, page.imagewidth)
    stream = next((_parse_segment(page, data) for *_, data in segments(page, whole) if data), None)
    if stream is None or stream.is_lossless:
        return None
    layers = page.shaped[0]
    steps, factors = stream.steps * layers, stream.factors * layers
    if len(steps) != page.samplesperpixel:
        raise UnreadableError("damaged: its tiles and its header differ in their number of channels")
    # Some scanners write "RGB" over streams that plainly hold YCbCr.
    says_ycbcr = stream.find(0xE0, b"JFIF\0") or stream.adobe_transform == 1 or len(set(factors)) > 1
    is_ycbcr = page.photometric == _YCBCR or (page.photometric == _RGB and layers == 1 and says_ycbcr)
    colour = ColourSpace(inverted=(0,)) if page.photometric == _WHITE_IS_ZERO else SEPARATE
    return JpegCoding(steps, factors, YCBCR if is_ycbcr and len(steps) >= 3 else colour)


def _join(parts: list[tuple[Box, QuantisedPlane]], blank: QuantisedPlane, window: Box, level: float) -> QuantisedPlane:
    """Segments with different tables are expressed in the finest steps among them, which is the safe side."""
    steps = np.minimum.reduce([part.steps for _, part in parts] or [blank.steps])
    is_mixed = any(not np.array_equal(part.steps, steps) for _, part in parts)
    down, across = (8 * factor for factor in blank.factors)
    shape = -(-window.shape[0] // down), -(-window.shape[1] // across), 8, 8
    indices = np.zeros(shape, np.float32 if is_mixed else np.int16)
    indices[..., 0, 0] = np.floor(8 * (level - LEVEL_SHIFT) / steps[0, 0])  # for tiles that are not stored
    for box, part in parts:
        shared = box.clipped(window)
        (piece,) = crop_planes([part], shared.relative_to(box))
        (place,) = crop_planes([dataclasses.replace(part, indices=indices)], shared.relative_to(window))
        place.indices[...] = piece.indices * (piece.steps / steps) if is_mixed else piece.indices
    return QuantisedPlane(indices, steps, blank.factors)


def read_planes(page: Any, window: Box, coding: JpegCoding) -> tuple[QuantisedPlane, ...]:
    parts: list[list[tuple[Box, QuantisedPlane]]] = [[] for _ in coding.steps]
    for _, layer, box, data in segments(page, window):
        if data:
            stream = _parse_segment(page, data)
            for number, plane in enumerate(
                zip(read_coefficients(stream), stream.steps, stream.factors, strict=True), layer
            ):
                if plane[2] != coding.factors[number]:
                    raise UnreadableError("its tiles differ in their chroma subsampling")
                parts[number].append((box, QuantisedPlane(*plane)))
    planes = []
    for number, (steps, factors) in enumerate(zip(coding.steps, coding.factors, strict=True)):
        black = LEVEL_SHIFT if coding.colour.has_chroma and number in (1, 2) else 0
        planes.append(_join(parts[number], QuantisedPlane(np.empty(0), steps, factors), window, black))
    return tuple(planes)


def _read_patch(location: Location, window: Box, coding: JpegCoding) -> Patch:
    with reading(name_of(location)), first_page(location) as page:
        return Patch(window, read_planes(page, window, coding), coding.colour)


class TiledJpegSource(Source):
    streamed = True

    def __init__(self, info: Info, location: Location, coding: JpegCoding) -> None:
        self.info = dataclasses.replace(info, coding=coding.describe())
        self.location, self.coding, self.grid, self.halo = location, coding, coding.grid, coding.halo

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(_read_patch, self.location, window, self.coding)
