"""A TIFF of tiles that were compressed elsewhere.

All directories come first, and then the data from the smallest level up, as a cloud-optimised GeoTIFF has it.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from ...picture.geometry import count_tiles, tiles
from ...picture.source import Info
from . import TILE, Tile
from .exif import attach_exif, has_exif
from .tags import layout_arguments, metadata_arguments, open_writer

_REDUCED, _MASK = 1, 4
_NONE, _DIFFERENCES, _FLOATING = 1, 2, 3  # predictors


def _predictor(info: Info) -> int:
    return _FLOATING if info.samples.dtype.kind == "f" else _NONE if info.metadata.is_indexed else _DIFFERENCES


def _predicted(colours: np.ndarray, predictor: int) -> np.ndarray:
    if predictor == _FLOATING:
        return imagecodecs.floatpred_encode(colours, axis=-2)
    if predictor == _DIFFERENCES:
        colours = np.diff(colours, axis=1, prepend=colours.dtype.type(0))
    return colours.astype(colours.dtype.newbyteorder("<"))


def compress_tiles(pixels: np.ndarray, info: Info, quality: int | None) -> Iterator[Tile]:
    """Row by row, from (H, W, C) pixels with the mask as their last channel."""
    for box in tiles(pixels.shape, TILE):
        tile = np.dstack(list(np.moveaxis(pixels[box.slices], 2, 0)))  # from planes, channel by channel is quickest
        tile = np.pad(tile, ((0, TILE - box.shape[0]), (0, TILE - box.shape[1]), (0, 0)), mode="edge")
        colours = np.ascontiguousarray(tile[..., : info.channels])
        mask = imagecodecs.deflate_encode(np.packbits(tile[..., -1] > 0, axis=1)) if info.has_mask else b""
        if info.is_sparse and info.metadata.geo_tags and (colours == (info.nodata or 0)).all():
            data = b""
        elif quality:
            data = imagecodecs.jpeg8_encode(colours, quality, subsampling=(1, 1), optimize=True)
        else:
            data = imagecodecs.deflate_encode(_predicted(colours, _predictor(info)), 4)
        yield bytes(data), bytes(mask)


@dataclass(frozen=True)
class TiledPlane:
    info: Info
    shapes: Sequence[tuple[int, int]]  # of its levels
    quality: int | None
    tiles: Callable[[int], Iterator[Tile]]  # of a level


def _write_directory(writer: Any, plane: TiledPlane, level: int, is_mask: bool, **further: Any) -> None:
    shape, info = plane.shapes[level], plane.info
    arguments = {
        "shape": shape,
        "dtype": bool,
        "photometric": "mask",
        "compression": "zlib",
        "metadata": None,
        "software": False,
    }
    if not is_mask:
        arguments |= {"shape": (*shape, info.channels)[: 2 + (info.channels > 1)], "dtype": info.samples.dtype}
        arguments |= layout_arguments(info, 2**level) | (
            {"compression": "jpeg"} if plane.quality else {"predictor": _predictor(info)}
        )
        arguments |= {"photometric": "ycbcr", "subsampling": (1, 1)} if plane.quality and info.channels == 3 else {}
    empty = iter([b""] * count_tiles(shape, TILE))
    writer.write(empty, tile=(TILE, TILE), subfiletype=_REDUCED * bool(level) + _MASK * is_mask, **arguments | further)


def _write_directories(
    file: BinaryIO, planes: Sequence[TiledPlane], stamp: str, ome: bytes | None, is_nested: bool
) -> list[tuple[int, int, bool]]:
    """The plane and level of each, and whether it is a mask."""
    size = sum(each.info.pixels * each.info.channels * each.info.samples.dtype.itemsize for each in planes)
    infos = [each.info for each in planes[: 1 if ome else None]]
    # Pyramids are BigTIFF by custom, but few programs find EXIF or later pages there.
    is_big = size > 2**30 or (len(infos) == 1 and not has_exif(infos[0]))
    order = []
    with open_writer(file, infos, is_big=is_big) as writer:
        for number, plane in enumerate(planes):
            has_only_levels = not (is_nested or plane.info.has_mask)
            own = metadata_arguments(plane.info, stamp, has_only_levels=has_only_levels) if number < len(infos) else {}
            own |= {"description": ome} if ome and not number else {}
            own |= {"subifds": len(plane.shapes) - 1} if is_nested else {}
            levels = [(level, False) for level in range(len(plane.shapes))]
            if plane.info.has_mask:
                levels = [levels[0], (0, True), *levels[1:], *((level, True) for level, _ in levels[1:])]
            for level, is_mask in levels:
                _write_directory(writer, plane, level, is_mask, **({} if level or is_mask else own))
                order.append((number, level, is_mask))
    attach_exif(file, infos)
    return order


def write_tiled(file: BinaryIO, planes: Sequence[TiledPlane], stamp: str, ome: bytes | None = None) -> None:
    """The levels of one plain picture are pages, where OpenSlide and GDAL look; any others hang from their plane."""
    is_nested = len(planes) > 1 or bool(ome)
    order = _write_directories(file, planes, stamp, ome, is_nested)
    file.seek(0)
    with tifffile.TiffFile(file, name="result", is_ome=False) as tiff:
        pages = [each.aspage() for page in tiff.pages for each in (page, *(page.aspage().pages or ()))]
        tables = [
            [(page.tags[code].valueoffset, page.tags[code].dataformat[-1]) for code in (324, 325)] for page in pages
        ]
    for (number, level, is_mask), places in sorted(zip(order, tables, strict=True), key=lambda each: -each[0][1]):
        at, offsets, lengths = file.seek(0, os.SEEK_END), [], []
        for tile in planes[number].tiles(level):
            offsets.append(at if tile[is_mask] else 0)
            lengths.append(file.write(tile[is_mask]))
            at += lengths[-1]
        for (place, code), values in zip(places, (offsets, lengths), strict=True):
            file.seek(place)
            file.write(np.array(values, f"<{code}").tobytes())
