"""One result as its sink will write it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import OutputError, PpsdError, printable, reason
from ..picture import geo
from ..picture.depth import result_info
from ..picture.geometry import as_stored
from ..picture.metadata import Metadata
from ..picture.source import Info, Samples
from ..picture.stack import Arrangement
from ..storage.stamp import Stamp
from . import lossy, ome_zarr
from .adapting import adapt_info, adapt_pixels, adapt_samples, check_fits, stored_bits
from .png import write_png
from .sinks import JPEG_XL, OME_TIFF, TIFF, WEBP, Sink

Tile = tuple[bytes, bytes]  # its pixels and its mask; either may be empty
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

    tile_side = 256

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
        """For every task to carry. Of the metadata, a tile only needs to know whether it is part of a map."""
        metadata = Metadata(geo_tags=self.info.metadata.geo_tags[:1])
        return replace(self, info=replace(self.info, metadata=metadata, notes=(), coding={}), messages=())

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
        pixels, quality = as_stored(pixels, self.orientation), quality or self.quality
        info = replace(self.info, shape=(pixels.shape[0], pixels.shape[1]), orientation=self.orientation)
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

    def group_metadata(self, levels: int, stamp: Stamp) -> dict[str, Any]:
        """What makes a store's staged arrays a result."""
        return ome_zarr.group_metadata(self.info, self.arrangement, levels, stamp)


def _is_lossy(quality: int | None) -> bool:
    return quality is not None and quality < lossy.LOSSLESS


def _fits_jpeg_tiles(info: Info) -> bool:
    return info.samples.dtype == np.uint8 and info.channels in (1, 3) and not info.has_bands and info.nodata is None


def _needs_tiles(sink: Sink, info: Info, arrangement: Arrangement, quality: int | None) -> bool:
    """Whether a flat TIFF would not do."""
    is_large = info.pixels > LARGEST_FLAT or (info.metadata.geo_tags and max(info.shape) > _LARGEST_FLAT_MAP)
    was_tiled = info.is_tiled or info.format == "Zarr"
    return bool(is_large or was_tiled or info.has_mask or _is_lossy(quality) or sink == OME_TIFF or arrangement.axes)


def _depth_messages(sink: Sink, wanted: Samples, own: Samples) -> list[str]:
    if own.bits < wanted.bits:
        return [f"{sink.title} holds up to {sink.bits} bits, so its {wanted.bits} become {own.bits}"]
    if own.shift and not sink.is_lossy:
        text = f"its {own.bits}-bit values are multiplied by {2**own.shift} to fill {8 * own.dtype.itemsize} bits"
        return [f"{text}; --depth native keeps them"]
    return []


def _is_faithful(sink: Sink, found: Info, info: Info) -> bool:
    has_depth = found.samples.dtype == info.samples.dtype and stored_bits(sink, info.samples) == found.samples.bits
    has_colour = {"cmyk": sink.has_cmyk, "grey": sink != WEBP}.get(found.colour, True)
    has_alpha = sink.has_alpha or found.channels == found.colour_channels
    return has_depth and has_colour and has_alpha and (sink == TIFF or not found.has_mask)


def lay_out(
    sink: Sink,
    name: str,
    found: Info,
    samples: Samples,
    arrangement: Arrangement,
    quality: int | None,
    keeps_orientation: bool,
) -> Layout:
    if sink == TIFF and arrangement.has_named_axes:
        sink = OME_TIFF
    check_fits(name, sink, found)
    info = result_info(found, adapt_samples(sink, samples))
    # JPEG XL's encoder takes no orientation, and its decoders all turn a picture.
    orientation = found.orientation if keeps_orientation and sink != JPEG_XL else 1
    if orientation == 1:
        info = replace(info, metadata=info.metadata.turned_upright(found.orientation))
    else:
        info = replace(info, metadata=info.metadata.oriented(orientation))
    info = replace(info, shape=found.upright_shape, orientation=1)

    holder = sink
    if sink == JPEG_XL and lossy.module_of(sink).can_hold_profile(info, quality):
        holder = replace(sink, fields=(*sink.fields, "icc"))
    has_place = geo.as_world(info.metadata.geo_tags) is not None
    has_world_file = has_place and "geo_tags" not in sink.fields and not keeps_orientation
    info, messages = adapt_info(holder, info, has_world_file=has_world_file)
    messages += _depth_messages(sink, samples, info.samples)
    if sink.can_take_tiles and sink.takes_quality and _is_lossy(quality) and not _fits_jpeg_tiles(info):
        messages.append("its tiles are lossless, as JPEG cannot hold them")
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
