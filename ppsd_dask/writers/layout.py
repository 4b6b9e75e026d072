"""One result as its sink will write it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import OutputError, PpsdError, printable, reason
from ..picture import geo
from ..picture.depth import result_info
from ..picture.facts import CodingFacts
from ..picture.geo import gdal
from ..picture.geometry import as_stored
from ..picture.metadata import Metadata
from ..picture.source import Info, Samples
from ..picture.stack import Arrangement
from ..storage.stamp import Stamp
from . import lossy, ome_zarr
from .adapting import (
    adapt_pixels,
    adapt_samples,
    channel_messages,
    check_alpha_depth,
    check_fits,
    check_opaque,
    check_unclipped,
    depth_messages,
    is_measured,
    measured_samples,
    stored_samples,
)
from .keeping import keep_metadata
from .png import write_png
from .sinks import JPEG_XL, OME_TIFF, TIFF, Sink
from .tiff import TILE, Tile

TiledPlane = tuple["Layout", Sequence[tuple[int, int]], Callable[[int], Iterator[Tile]]]  # levels' shapes and tiles

LARGEST_FLAT = 50_000_000  # pixels; a larger TIFF is a pyramid
_LARGEST_FLAT_MAP = 512  # a side; a cloud-optimised GeoTIFF has tiles beyond it


@dataclass(frozen=True)
class Layout:
    sink: Sink
    name: str  # for errors
    info: Info  # of the upright result, with the samples and the metadata that the sink holds
    arrangement: Arrangement
    quality: int | None  # as it was asked for
    messages: tuple[str, ...]
    orientation: int  # in which the pixels are stored
    takes_tiles: bool  # written from staged tiles, as a pyramid or as pages; otherwise whole
    has_world_file: bool  # the map's place goes into a file beside the result
    is_faithful: bool  # depth, channels and colour model are those of the input

    tile_side = TILE

    @property
    def has_pages(self) -> bool:
        """Each of which has its own size, depth and metadata."""
        return self.sink.can_hold_pages and self.arrangement.are_pages

    @property
    def has_levels(self) -> bool:
        """Whether the staged arrays form a pyramid."""
        return self.takes_tiles and (self.info.is_tiled or not self.has_pages)

    @property
    def chooses_quality(self) -> bool:
        return self.sink.is_lossy and self.quality is None

    @property
    def tile_quality(self) -> int | None:
        """That of a TIFF's JPEG tiles. None if they are lossless."""
        return self.quality if _is_lossy(self.quality) and _fits_jpeg_tiles(self.info) else None

    def page(self, found: Info, samples: Samples) -> "Layout":
        return self.sink.layout(self.name, found, samples, self.arrangement, self.quality)

    def bare(self) -> "Layout":
        """For every task to carry. Of the metadata, a tile needs to know whether it is of a map or has a palette."""
        metadata = Metadata(geo_tags=self.info.metadata.geo_tags[:1], palette=self.info.metadata.palette)
        return replace(self, info=replace(self.info, metadata=metadata, notes=(), coding=CodingFacts()), messages=())

    @contextlib.contextmanager
    def _encoding(self) -> Iterator[None]:
        try:
            yield
        except (PpsdError, MemoryError):
            raise
        except Exception as error:  # each encoder refuses in its own way
            cause = f"cannot be coded as {self.sink.title}: {reason(error)}"
            raise OutputError(f"{printable(self.name)}: {cause}") from error

    def choose_quality(self, restored_sample: np.ndarray, decoded_sample: np.ndarray) -> int | None:
        """From the same (H, W, C) windows of the result and of the input. None if any would lose what was gained."""
        with self._encoding():
            restored, info = adapt_pixels(self.sink, restored_sample, self.info)
            decoded, _ = adapt_pixels(self.sink, decoded_sample, self.info)
            return lossy.choose_quality(self.sink, restored, decoded, info)

    def write(self, file: BinaryIO, pixels: np.ndarray, stamp: str, quality: int | None, threads: int) -> None:
        """All at once, from upright (H, W, C) pixels, to a file that can seek. An empty stamp is left out."""
        if self.sink.is_store:
            raise OutputError(f"{printable(self.name)}: {self.sink.title} is a folder, and not one file")
        if not self.sink.has_alpha:
            check_opaque(self.name, self.sink, pixels[..., self.info.colour_channels :])
        pixels, quality = as_stored(pixels, self.orientation), quality or self.quality
        info = replace(self.info, shape=(pixels.shape[0], pixels.shape[1]))
        if self.takes_tiles:
            stored = replace(self, info=info, quality=quality)
            stored.write_tiles(file, [(stored, [info.shape], lambda _: stored.compress_tiles(pixels))], stamp)
        elif self.sink.can_take_tiles:
            from .tiff.flat import write_tiff

            write_tiff(file, pixels, info, stamp)
        elif self.sink.is_lossy:
            with self._encoding():
                pixels, info = adapt_pixels(self.sink, pixels, info)
                data = lossy.encode(self.sink, pixels, info, quality or lossy.LOSSLESS, stamp.encode())
            file.write(data)
        else:
            pixels, info = adapt_pixels(self.sink, pixels, info)
            write_png(file, pixels, info.metadata, stamp, threads)

    def compress_tiles(self, pixels: np.ndarray) -> Iterator[Tile]:
        """A TIFF's tiles, row by row, from (H, W, C) pixels with the mask as their last channel."""
        from .tiff.tiled import compress_tiles

        return compress_tiles(pixels, self.info, self.tile_quality)

    def write_tiles(self, file: BinaryIO, planes: Sequence[TiledPlane], stamp: str) -> None:
        """A TIFF of what `compress_tiles` made. The file is read as well as written."""
        from .tiff import ome, tiled

        description = ome.ome_xml(self.info, self.arrangement, stamp) if self.sink == OME_TIFF else None
        own = [tiled.TiledPlane(each.info, shapes, each.tile_quality, tiles) for each, shapes, tiles in planes]
        tiled.write_tiled(file, own, stamp, description)

    def array_arguments(self, level: int) -> dict[str, Any]:
        """What a store's array of that level is created with, beside its shape and type. A bare layout cannot tell."""
        return ome_zarr.array_arguments(self.info, level) if self.sink.is_store else {}

    def group_metadata(self, levels: int, stamp: Stamp) -> dict[str, Any]:
        """What makes a store's staged arrays a result."""
        return ome_zarr.group_metadata(self.info, self.arrangement, levels, stamp)


def _is_lossy(quality: int | None) -> bool:
    return quality is not None and quality < lossy.LOSSLESS


def _fits_jpeg_tiles(info: Info) -> bool:
    is_exact = info.has_bands or info.nodata is not None or info.holds_labels
    return info.samples.dtype == np.uint8 and info.channels in (1, 3) and not is_exact


def _needs_tiles(sink: Sink, info: Info, arrangement: Arrangement, quality: int | None) -> bool:
    """Whether a flat TIFF would not do."""
    is_large = info.pixels > LARGEST_FLAT or (info.metadata.geo_tags and max(info.shape) > _LARGEST_FLAT_MAP)
    was_tiled = info.is_tiled or info.format == "Zarr"
    return bool(is_large or was_tiled or info.has_mask or _is_lossy(quality) or sink == OME_TIFF or arrangement.axes)


def _is_faithful(sink: Sink, found: Info, info: Info) -> bool:
    stored = stored_samples(sink, info.samples)
    bits = stored.bits if sink.is_lossy else 8 * stored.dtype.itemsize
    has_depth = (stored.dtype, bits) == (found.samples.dtype, found.samples.bits)
    has_colour = {"cmyk": sink.has_cmyk, "grey": sink.has_grey}.get(found.colour, True)
    has_alpha = sink.has_alpha or found.channels == found.colour_channels
    return has_depth and has_colour and has_alpha and (sink == TIFF or not found.has_mask)


def _result_info(sink: Sink, found: Info, samples: Samples, orientation: int) -> Info:
    """With metadata that means for the result's values and orientation what it meant for the input's."""
    info, metadata = result_info(found, samples), found.metadata
    metadata = metadata.turned_upright(found.orientation) if orientation == 1 else metadata.oriented(orientation)
    factor = samples.peak / found.samples.unshifted.peak
    if sink.can_take_tiles:  # no other format says what its values mean
        metadata = metadata.rescaled(factor, found.channels if found.has_bands else found.colour_channels)
    if found.calibration and (formula := found.calibration.formula(stored_samples(sink, samples))):
        tags = metadata.geo_tags
        if sink.can_take_tiles:
            tags = gdal.with_scale(tags, *found.calibration.line(samples), found.colour_channels)
        metadata = replace(metadata, geo_tags=tags, texts=(*metadata.texts, ("Values", formula)))
    if not found.unchanged:
        metadata = replace(metadata, geo_tags=gdal.without_statistics(metadata.geo_tags))
    if info.nodata is not None and metadata.geo_tags:
        metadata = replace(metadata, geo_tags=gdal.with_nodata(metadata.geo_tags, info.nodata))
    return replace(info, metadata=metadata, shape=found.upright_shape, orientation=1)


def lay_out(
    sink: Sink,
    name: str,
    found: Info,
    samples: Samples,
    arrangement: Arrangement,
    quality: int | None,
    keeps_orientation: bool,
    is_member: bool,
) -> Layout:
    if sink == TIFF and arrangement.has_named_axes:
        sink = OME_TIFF
    check_fits(name, sink, found)
    if found.calibration and samples in (found.samples, found.samples.unshifted):
        samples = measured_samples(sink, found, samples)
    if found.metadata.is_indexed:
        found, samples = replace(found, holds_labels=True), found.samples
    elif not found.unchanged and (not arrangement.axes or (arrangement.are_pages and sink.can_hold_pages)):
        found = replace(found, metadata=replace(found.metadata, palette=None))  # restored colours are in no palette
    own = adapt_samples(sink, samples, keeps_numbers=is_measured(found))
    if samples == found.samples:
        check_unclipped(name, sink, found, own)
    check_alpha_depth(name, sink, found, samples, own)
    if sink == JPEG_XL and own.shift and not keeps_orientation:
        own = Samples.of_bits(8 * own.dtype.itemsize)  # djxl 0.7, which Debian ships, garbles the depths between
    orientation = found.orientation if keeps_orientation else 1
    info = _result_info(sink, found, own, orientation)

    has_place = geo.as_world(info.metadata.geo_tags) is not None
    has_world_file = has_place and "geo_tags" not in sink.fields and not is_member
    metadata, not_kept = keep_metadata(sink, info, has_world_file=has_world_file)
    info = replace(info, metadata=metadata)
    messages = [*channel_messages(sink, info), *not_kept, *depth_messages(sink, found, samples, own)]
    if sink.can_take_tiles and sink.takes_quality and _is_lossy(quality) and not _fits_jpeg_tiles(info):
        messages.append("its tiles are lossless, as JPEG cannot hold them")
    if sink.has_lossy_alpha and (info.has_alpha or info.has_mask) and quality != lossy.LOSSLESS:
        quality = lossy.LOSSLESS
        messages.append(f"it is lossless, as lossy {sink.title} would change its alpha")
    return Layout(
        sink,
        name,
        info,
        arrangement,
        quality,
        tuple(messages),
        orientation,
        takes_tiles=sink.is_store or (sink.can_take_tiles and _needs_tiles(sink, info, arrangement, quality)),
        has_world_file=has_world_file,
        is_faithful=_is_faithful(sink, found, info),
    )
