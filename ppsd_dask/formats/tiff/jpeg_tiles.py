"""TIFF whose strips or tiles are JPEG streams: their coefficients are joined into one plane per component."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...codecs.jpeg_model import LEVEL_SHIFT
from ...errors import UnreadableError, reading
from ...geometry import Box
from ...picture.codings import JpegCoding
from ...picture.colour import SEPARATE, YCBCR, ColourSpace
from ...picture.source import Info, Patch, Source
from ...solver.dct_cells import QuantisedPlane
from ...storage import name_of
from ..jpeg import coefficients_of
from ..jpeg.stream import JpegStream, parse
from .pixels import RGB, WHITE_IS_ZERO, YCBCR_CODED, PagePixels, Segments


def _parse_segment(data: bytes, tables: bytes | None, size: tuple[int, int]) -> JpegStream:
    stream = parse(tables[:-2] + data[2:] if tables else data)
    if any(side > 2 * most + 32 for side, most in zip(stream.shape, size, strict=True)):
        raise UnreadableError("damaged: a tile is larger than the header says")
    return stream


def _join(parts: list[tuple[Box, QuantisedPlane]], blank: QuantisedPlane, window: Box, level: float) -> QuantisedPlane:
    """Join segments into one plane. If their tables differ it takes the finest steps, which is the safe side."""
    steps = np.minimum.reduce([part.steps for _, part in parts] or [blank.steps])
    is_mixed = any(not np.array_equal(part.steps, steps) for _, part in parts)
    down, across = (8 * factor for factor in blank.factors)
    shape = -(-window.shape[0] // down), -(-window.shape[1] // across), 8, 8
    indices = np.zeros(shape, np.float32 if is_mixed else np.int16)
    indices[..., 0, 0] = np.rint(8 * (level - LEVEL_SHIFT) / steps[0, 0])  # for tiles that are not stored
    for box, part in parts:
        shared = box.clipped(window)
        piece = part.covering(shared.relative_to(box))
        place = dataclasses.replace(part, indices=indices).covering(shared.relative_to(window))
        place.indices[...] = piece.indices * (piece.steps / steps) if is_mixed else piece.indices
    return QuantisedPlane(indices, steps, blank.factors)


@dataclass(frozen=True)
class JpegTiles:
    segments: Segments
    tables: bytes | None
    coding: JpegCoding
    blank: float  # on the scale 0..255

    @classmethod
    def find(cls, pixels: PagePixels) -> "JpegTiles | None":
        """Return a page's JPEG tiles as its first stored segment describes them, or None for lossless JPEG."""
        segments, tables, photometric = pixels.segments, pixels.coding.tables, pixels.photometric
        stream, layers = _parse_segment(segments.samples(1)[0], tables, segments.size), len(segments.offsets)
        if stream.is_lossless:
            return None
        steps, factors = stream.steps * layers, stream.factors * layers
        if len(steps) != pixels.channels:
            raise UnreadableError("damaged: its tiles and its header differ in their number of channels")
        # Some scanners write "RGB" over streams that plainly hold YCbCr.
        says_ycbcr = stream.marked_colours == "YCbCr"
        is_ycbcr = photometric == YCBCR_CODED or (photometric == RGB and layers == 1 and says_ycbcr)
        colour = ColourSpace(inverted=(0,)) if photometric == WHITE_IS_ZERO else SEPARATE
        coding = JpegCoding(steps, factors, YCBCR if is_ycbcr and len(steps) >= 3 else colour)
        return cls(segments, tables, coding, pixels.blank * 255 / pixels.samples.peak)

    def is_on_one_grid(self, shape: tuple[int, int]) -> bool:
        parts = zip(self.segments.size, self.coding.grid.size, shape, strict=True)
        return all(side % block == 0 or side >= whole for side, block, whole in parts)

    def read_planes(self, window: Box) -> tuple[QuantisedPlane, ...]:
        coding = self.coding
        parts: list[list[tuple[Box, QuantisedPlane]]] = [[] for _ in coding.steps]
        for layer, box, data in self.segments.read():
            stream = _parse_segment(data, self.tables, self.segments.size)
            planes = map(QuantisedPlane, coefficients_of(stream)[0], stream.steps, stream.factors)
            for number, plane in enumerate(planes, layer):
                if plane.factors != coding.factors[number]:
                    raise UnreadableError("its tiles differ in their chroma subsampling")
                parts[number].append((box, plane))
        blanks = coding.colour.split([np.full(1, self.blank, np.float32)] * len(parts))
        return tuple(
            _join(found, QuantisedPlane(np.empty(0), steps, factors), window, float(blank[0]))
            for found, steps, factors, blank in zip(parts, coding.steps, coding.factors, blanks, strict=True)
        )


def _read_patch(tiles: JpegTiles, window: Box) -> Patch:
    with reading(name_of(tiles.segments.location)):
        return Patch(window, tiles.read_planes(window), tiles.coding.colour)


class TiledJpegSource(Source):
    streamed = True

    def __init__(self, info: Info, tiles: JpegTiles) -> None:
        self.info = dataclasses.replace(info, coding=tiles.coding.describe())
        self.tiles, self.grid, self.halo = tiles, tiles.coding.grid, tiles.coding.halo

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(
            _read_patch, dataclasses.replace(self.tiles, segments=self.tiles.segments.within(window)), window
        )
