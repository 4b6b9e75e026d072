"""How one result is written: what its format will hold of it, and at which quality."""

import contextlib
import dataclasses
import functools
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import OutputError, PpsdError, printable, reason, writing
from ..geometry import Box, as_stored, stored_box, tiles
from ..picture import geo
from ..picture.metadata import Metadata
from ..picture.source import CodingFacts, Info, Samples, Source, result_info
from ..picture.stack import Arrangement
from ..storage.stamp import Stamp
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
    keep_metadata,
    measured_samples,
    stored_samples,
)
from .table import JPEG_XL, LOSSLESS, OME_TIFF, TIFF, TILE_SIDE, EncodedTile, Format

_LOWEST = 40
# Of the energy of the restoration's change, which is about what it gained.
_AFFORDABLE, _TOO_DEAR = 0.11, 0.5

TiledPlane = tuple[
    "Layout", Sequence[tuple[int, int]], Callable[[int], Iterator[EncodedTile]]
]  # levels' shapes and tiles

LARGEST_FLAT = 50_000_000  # pixels; a larger TIFF is a pyramid
_LARGEST_FLAT_MAP = 512  # a side; a cloud-optimised GeoTIFF has tiles beyond it


def _own_depth(sink: Format, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    samples = stored_samples(sink, info.samples)
    converted = np.ascontiguousarray(samples.convert(pixels, info.samples))
    if info.has_alpha and info.samples.shift:  # Its alpha fills the whole type, unlike its colours.
        converted[..., -1] = samples.convert(pixels[..., -1], Samples.of_bits(8 * pixels.itemsize))
    return converted, dataclasses.replace(info, samples=samples)


def _encode(sink: Format, pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    return sink.function(sink.writer)(*_own_depth(sink, pixels, info), quality, stamp)


def _choose_quality(sink: Format, restored: np.ndarray, decoded: np.ndarray, info: Info) -> int | None:
    """Return the lowest quality that keeps most of the gain on these samples, or None if none does."""
    encode, decode, colours = sink.function(sink.writer), sink.function("decode"), info.colour_channels
    bare = dataclasses.replace(info, channels=colours, metadata=Metadata(info.metadata.icc, cicp=info.metadata.cicp))
    (restored, own), (decoded, _) = (_own_depth(sink, each[..., :colours], bare) for each in (restored, decoded))
    change = np.mean(np.square(restored.astype(np.float32) - decoded))

    @functools.cache
    def error(quality: int) -> float:
        again = np.atleast_3d(decode(encode(restored, own, quality, b"")))
        return float(np.mean(np.square(again[..., :colours].astype(np.float32) - restored)))

    best = LOSSLESS - sink.has_lossless
    if not change or error(best) > _TOO_DEAR * change:
        return LOSSLESS if sink.has_lossless else None
    allowed = max(_AFFORDABLE * change, error(best) + _AFFORDABLE * change / 2)
    return _LOWEST + bisect_left(range(_LOWEST, best), True, key=lambda quality: error(quality) <= allowed)


@dataclass(frozen=True)
class Layout:
    """How one result is stored in its format: samples, metadata, quality and tiling."""

    sink: Format
    name: str  # for errors
    info: Info  # of the upright result, with the samples and the metadata that the sink holds
    arrangement: Arrangement
    quality: int | None  # as it was asked for
    messages: tuple[str, ...]
    orientation: int  # in which the pixels are stored
    takes_tiles: bool  # written from staged tiles, as a pyramid or as pages; otherwise whole
    has_world_file: bool  # the map's place goes into a file beside the result
    array_dtype: np.dtype  # of the arrays in which tiles are staged
    is_faithful: bool  # depth, channels and colour model are those of the input

    tile_side = TILE_SIDE

    @property
    def has_pages(self) -> bool:
        """Whether the result has pages, each with its own size, depth and metadata."""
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
        """The quality of a TIFF's JPEG tiles, or None if they are lossless."""
        return self.quality if _is_lossy(self.quality) and _fits_jpeg_tiles(self.info) else None

    def page(self, found: Info, samples: Samples) -> "Layout":
        return lay_out(self.sink, self.name, found, samples, self.arrangement, self.quality)

    def bare(self) -> "Layout":
        """Return a light copy for tasks, whose metadata tells only whether it is a map or has a palette."""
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

    def check_transparency(self, source: Source, box: Box) -> None:
        """Refuse a transparent image before it is restored, if the format has no alpha. `box` is the upright part."""
        found = source.info
        if self.sink.has_alpha or not (found.has_alpha or found.has_mask):
            return
        stored = stored_box(box, found.shape, found.orientation)
        for tile in (each.moved(stored) for each in tiles(stored.shape, 2048)):
            if found.has_alpha:
                alpha = source.decoded(tile)[..., found.colour_channels :]
                check_opaque(self.name, self.sink, self.info.samples.convert(alpha, found.samples))
            if source.validity and (mask := source.validity(tile)().mask) is not None:
                check_opaque(self.name, self.sink, mask * 255)

    def choose_quality(self, restored_sample: np.ndarray, decoded_sample: np.ndarray) -> int | None:
        """Choose a quality from the same (H, W, C) windows of result and input. None means that any loses the gain."""
        with self._encoding():
            restored, info = adapt_pixels(self.sink, restored_sample, self.info)
            decoded, _ = adapt_pixels(self.sink, decoded_sample, self.info)
            return _choose_quality(self.sink, restored, decoded, info)

    def write(self, file: BinaryIO, pixels: np.ndarray, stamp: str, quality: int | None, threads: int) -> None:
        """Write upright (H, W, C) pixels at once, to a file that can seek. An empty stamp is left out."""
        if self.sink.is_store:
            raise OutputError(f"{printable(self.name)}: {self.sink.title} is a folder, and not one file")
        if not self.sink.has_alpha:
            check_opaque(self.name, self.sink, pixels[..., self.info.colour_channels :])
        pixels, quality = as_stored(pixels, self.orientation), quality or self.quality
        info = replace(self.info, shape=(pixels.shape[0], pixels.shape[1]))
        if self.takes_tiles:
            stored = replace(self, info=info, quality=quality)
            stored.write_tiles(file, [(stored, [info.shape], lambda _: stored.compress_tiles(pixels))], stamp)
        elif self.sink.is_lossy:
            with self._encoding():
                pixels, info = adapt_pixels(self.sink, pixels, info)
                data = _encode(self.sink, pixels, info, quality or LOSSLESS, stamp.encode())
            file.write(data)
        else:
            if not self.sink.can_take_tiles:
                pixels, info = adapt_pixels(self.sink, pixels, info)
            self.sink.function(self.sink.writer)(file, pixels, info, stamp, threads)

    def compress_tiles(self, pixels: np.ndarray) -> Iterator[EncodedTile]:
        """Yield a TIFF's tiles, row by row, from (H, W, C) pixels with the mask as their last channel."""
        from .tiff.writing import compress_tiles

        return compress_tiles(pixels, self.info, self.tile_quality)

    def write_tiles(self, file: BinaryIO, planes: Sequence[TiledPlane], stamp: str) -> None:
        """Write a TIFF of what `compress_tiles` made. The file is read as well as written."""
        from .tiff import descriptions, writing

        description = descriptions.ome_xml(self.info, self.arrangement, stamp) if self.sink == OME_TIFF else None
        own = [writing.TiledPlane(each.info, shapes, each.tile_quality, tiles) for each, shapes, tiles in planes]
        writing.write_tiled(file, own, stamp, description)

    def array_arguments(self, level: int) -> dict[str, Any]:
        """Return the attributes and fill value of a store's array at that level. A bare layout cannot tell."""
        return self.sink.function("array_arguments")(self.info, level) if self.sink.is_store else {}

    def finish_store(self, folder: str, levels: int, stamp: Stamp) -> dict[str, Any]:
        """Add the input's label images to a store's staged arrays, and return the metadata that makes them a result."""
        with writing(self.name):
            self.sink.function("write_label_images")(self.info.metadata.label_images, folder, levels)
        return self.sink.function("group_metadata")(self.info, self.arrangement, levels, stamp)


def _is_lossy(quality: int | None) -> bool:
    return quality is not None and quality < LOSSLESS


def _fits_jpeg_tiles(info: Info) -> bool:
    is_exact = info.has_bands or info.nodata is not None or info.holds_labels
    return info.samples.dtype == np.uint8 and info.channels in (1, 3) and not is_exact


def _needs_tiles(sink: Format, info: Info, arrangement: Arrangement, quality: int | None) -> bool:
    """Return whether a flat TIFF would not do."""
    is_large = info.pixels > LARGEST_FLAT or (info.metadata.geo_tags and max(info.shape) > _LARGEST_FLAT_MAP)
    was_tiled = info.is_tiled or info.format == "Zarr"
    return bool(is_large or was_tiled or info.has_mask or _is_lossy(quality) or sink == OME_TIFF or arrangement.axes)


def _is_faithful(sink: Format, found: Info, info: Info) -> bool:
    stored = stored_samples(sink, info.samples)
    bits = stored.bits if sink.is_lossy else 8 * stored.dtype.itemsize
    has_depth = (stored.dtype, bits) == (found.samples.dtype, found.samples.bits)
    has_colour = {"cmyk": sink.has_cmyk, "grey": sink.has_grey}.get(found.colour, True)
    has_alpha = sink.has_alpha or found.channels == found.colour_channels
    return has_depth and has_colour and has_alpha and (sink == TIFF or not found.has_mask)


def _result_info(sink: Format, found: Info, samples: Samples, orientation: int) -> Info:
    """Return the result's info, with metadata that is adapted to its values and orientation."""
    info, metadata = result_info(found, samples), found.metadata
    metadata = metadata.turned_upright(found.orientation) if orientation == 1 else metadata.oriented(orientation)
    factor = samples.peak / found.samples.unshifted.peak
    if sink.can_take_tiles:  # no other format says what its values mean
        metadata = metadata.rescaled(factor, found.channels if found.has_bands else found.colour_channels)
    if found.calibration and (formula := found.calibration.formula(stored_samples(sink, samples))):
        tags = metadata.geo_tags
        if sink.can_take_tiles:
            tags = geo.with_scale(tags, *found.calibration.line(samples), found.colour_channels)
        metadata = replace(metadata, geo_tags=tags, texts=(*metadata.texts, ("Values", formula)))
    if not found.unchanged:
        metadata = replace(metadata, geo_tags=geo.without_statistics(metadata.geo_tags))
    if info.nodata is not None and metadata.geo_tags:
        metadata = replace(metadata, geo_tags=geo.with_nodata(metadata.geo_tags, info.nodata))
    return replace(info, metadata=metadata, shape=found.upright_shape, orientation=1)


def lay_out(
    sink: Format,
    name: str,
    found: Info,
    samples: Samples,
    arrangement: Arrangement,
    quality: int | None,
    *,
    keeps_orientation: bool = False,
    is_member: bool = False,
) -> Layout:
    """Decide how a format would hold an image. Nothing is touched; an OutputError says why `name` cannot hold it."""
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
    if sink.has_lossy_alpha and (info.has_alpha or info.has_mask) and quality != LOSSLESS:
        quality = LOSSLESS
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
        array_dtype=sink.function("array_dtype")(info) if sink.is_store else info.samples.dtype,
        is_faithful=_is_faithful(sink, found, info),
    )
