"""Writing TIFF: flat for a photo, and in compressed tiles for slides, maps, stacks and pages."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from ...geometry import count_tiles, tiles
from ...picture.geo import as_extra_tags
from ...picture.metadata import DESCRIPTIVE_TAGS, NAMING_TAGS
from ...picture.metadata.exif import EXIF, GPS, Directory, from_exif, link_entry, pinned_note, write_directory
from ...picture.source import Info
from ...picture.syntax import TiffDialect
from ..table import TILE_SIDE, EncodedTile

_PLAIN_TYPES = range(1, 13)

_DESCRIPTION, _ORIENTATION, _MAX_SAMPLE_VALUE, _XMP, _IPTC = 270, 274, 281, 700, 33723
_PHOTOMETRIC = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}

_REDUCED, _MASK = 1, 4
_NONE, _DIFFERENCES, _FLOATING = 1, 2, 3  # predictors


def _directories(info: Info) -> Directory:
    return from_exif(info.metadata.exif, (EXIF, GPS))


def has_exif(info: Info) -> bool:
    return bool(_directories(info))


def exif_tags(info: Info) -> dict[int, tuple[int, int, Any]]:
    """Return EXIF's texts as a page's tags. tifffile takes no links, so the code before each stands in for it."""
    entries = from_exif(info.metadata.exif, (*DESCRIPTIVE_TAGS, *NAMING_TAGS))
    tags: dict[int, tuple[int, int, Any]] = {code - 1: (4, 1, 0) for code in _directories(info)}
    return tags | {code: each[:3] for code, each in entries.items() if each.kind in _PLAIN_TYPES and each.length}


def reserve_maker_notes(file: BinaryIO, infos: Sequence[Info]) -> None:
    """Write maker notes after the header, at the offsets by which they point to their own values."""
    start, front = file.tell(), bytearray()
    for info in infos:
        at, note = pinned_note(_directories(info))
        if note:
            front = front or bytearray(info.metadata.exif or b"")  # some values lie beyond a note's stated end
            front = front.ljust(at, b"\0")
            front[at : at + len(note)] = note
    file.write(front[start:] + bytes(len(front) % 2))


def attach_exif(file: BinaryIO, infos: Sequence[Info]) -> None:
    """Append EXIF's directories to a finished file's first pages. The links take the place of their stand-ins."""
    wanted = [(number, *each) for number, info in enumerate(infos) for each in _directories(info).items()]
    if not wanted:
        return
    file.seek(0)
    with tifffile.TiffFile(file, name="result", is_ome=False) as tiff:
        entries = [tiff.pages[number].aspage().tags[code - 1].offset for number, code, _ in wanted]
        dialect = TiffDialect("<", tiff.is_bigtiff)
    for entry, (_, code, directory) in zip(entries, wanted, strict=True):
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        at = file.tell()
        file.write(write_directory(dialect, directory, at))
        file.seek(entry)
        file.write(link_entry(dialect, code, at))


def open_writer(file: BinaryIO, infos: Sequence[Info], *, is_big: bool) -> Any:
    """Open a TIFF writer for pages with these infos."""
    handle = tifffile.FileHandle(file, "wb", name="result")
    writer = tifffile.TiffWriter(handle, bigtiff=is_big, byteorder="<", ome=False)
    reserve_maker_notes(file, infos)
    return writer


def _colours(info: Info) -> dict[str, Any]:
    if info.samples.is_inverted:
        return {"photometric": "miniswhite"}
    if not (palette := info.metadata.palette):
        return {"photometric": _PHOTOMETRIC[info.colour]}
    table = np.zeros((3, 256), np.uint16)
    table[:, : len(palette.table)] = palette.table[:, :3].T
    return {"photometric": "palette", "colormap": table * 257}


def layout_arguments(info: Info, reduction: int = 1) -> dict[str, Any]:
    """Return the arguments for tifffile that every level of a pyramid repeats."""
    extras, dpi = info.channels - info.colour_channels, info.metadata.dpi
    is_microscopic = dpi and dpi[0] > 4000  # slide readers look for centimetres
    return _colours(info) | {
        "planarconfig": "contig" if info.channels > 1 else None,
        "extrasamples": ["unassalpha" if extras == 1 and not info.has_bands else "unspecified"] * extras or None,
        "resolution": dpi and tuple(each / reduction / (2.54 if is_microscopic else 1) for each in dpi),
        "resolutionunit": dpi and ("centimeter" if is_microscopic else "inch"),
        "metadata": None,
        "software": False,
    }


def _slide_description(info: Info, words: bytes, has_only_levels: bool) -> bytes:
    """Return a description in Aperio's manner, the only one from which OpenSlide reads an objective's power.

    OpenSlide then takes each page for a level. tifffile and Bio-Formats would also expect a thumbnail among them, but
    only if a space follows the name.
    """
    facts, dpi = f"|AppMag = {info.metadata.magnification:.12g}", info.metadata.dpi
    is_square = not dpi or math.isclose(*dpi, rel_tol=0.01)  # that manner has one size for both sides of a pixel
    if dpi and is_square:
        facts += f"|MPP = {(25400 / dpi[0] + 25400 / dpi[1]) / 2:.12g}"
    title = b"Aperio-style slide" if has_only_levels and is_square else b"Slide"
    return b"\n".join(filter(None, [title, words])) + facts.encode()


def metadata_arguments(info: Info, stamp: str, *, has_only_levels: bool = False) -> dict[str, Any]:
    metadata, tags = info.metadata, exif_tags(info)
    description = tags.pop(_DESCRIPTION, (0, 0, b""))[2].rstrip(b"\0")
    if metadata.magnification:
        description = _slide_description(info, description, has_only_levels)
    if info.samples.is_inverted:
        tags[_MAX_SAMPLE_VALUE] = 3, 1, int(info.samples.peak)
    if metadata.orientation != 1:
        tags[_ORIENTATION] = 3, 1, metadata.orientation
    for code, kind, data in ((_XMP, 1, metadata.xmp), (_IPTC, 7, metadata.iptc)):
        if data:
            tags[code] = kind, len(data), data
    return {
        "iccprofile": metadata.icc,
        "description": description or None,
        "software": stamp or False,
        "extratags": [*((code, *each) for code, each in tags.items()), *as_extra_tags(metadata.geo_tags)],
    }


def write(file: BinaryIO, pixels: np.ndarray, info: Info, stamp: str, threads: int) -> None:
    """Write (H, W, C) pixels as a plain, uncompressed TIFF. The stamp is its Software tag."""
    arguments = layout_arguments(info) | metadata_arguments(info, stamp)
    with open_writer(file, [info], is_big=pixels.nbytes > 2**32 - 2**25) as writer:
        rows = max(1, 2**22 // pixels[0].nbytes)
        # As bytes, since NumPy's own writing does not say that the disk is full.
        strips = (
            pixels[top : top + rows].astype(pixels.dtype.newbyteorder("<")).tobytes()
            for top in range(0, len(pixels), rows)
        )
        shape = pixels.shape if info.channels > 1 else pixels.shape[:2]
        writer.write(strips, shape=shape, dtype=pixels.dtype, rowsperstrip=rows, **arguments)
    attach_exif(file, [info])


def _predictor(info: Info) -> int:
    return _FLOATING if info.samples.dtype.kind == "f" else _NONE if info.metadata.is_indexed else _DIFFERENCES


def _predicted(colours: np.ndarray, predictor: int) -> np.ndarray:
    if predictor == _FLOATING:
        return imagecodecs.floatpred_encode(colours, axis=-2)
    if predictor == _DIFFERENCES:
        colours = np.diff(colours, axis=1, prepend=colours.dtype.type(0))
    return colours.astype(colours.dtype.newbyteorder("<"))


def compress_tiles(pixels: np.ndarray, info: Info, quality: int | None) -> Iterator[EncodedTile]:
    """Yield a TIFF's tiles, row by row, from (H, W, C) pixels with the mask as their last channel."""
    for box in tiles(pixels.shape, TILE_SIDE):
        tile = np.dstack(list(np.moveaxis(pixels[box.slices], 2, 0)))  # from planes, channel by channel is quickest
        tile = np.pad(tile, ((0, TILE_SIDE - box.shape[0]), (0, TILE_SIDE - box.shape[1]), (0, 0)), mode="edge")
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
    tiles: Callable[[int], Iterator[EncodedTile]]  # of a level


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
    empty = iter([b""] * count_tiles(shape, TILE_SIDE))
    writer.write(
        empty, tile=(TILE_SIDE, TILE_SIDE), subfiletype=_REDUCED * bool(level) + _MASK * is_mask, **arguments | further
    )


def _write_directories(
    file: BinaryIO, planes: Sequence[TiledPlane], stamp: str, ome: bytes | None, is_nested: bool
) -> list[tuple[int, int, bool]]:
    """Write all directories, and return the plane and level of each, and whether it is a mask."""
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
    """Write a TIFF of tiles that were compressed elsewhere.

    All directories come first, and then the data from the smallest level up, as a cloud-optimised GeoTIFF has it.
    The levels of one plain image are pages, where OpenSlide and GDAL look; any others hang from their plane.
    """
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
