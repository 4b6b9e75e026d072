"""The main page of a TIFF: its tags, and its strips or tiles."""

import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from typing import Any

import tifffile
from PIL import Image

from ...errors import CUT_OFF, UnreadableError
from ...picture.geometry import Box
from ...picture.metadata import DESCRIPTIVE_TAGS, EXIF_DIRECTORIES, Metadata, TiffTag
from ...storage import Location, open_binary

# Without a handler, Python would print what tifffile logs about damage, beside our own line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)


@contextlib.contextmanager
def first_page(location: Location) -> Iterator[Any]:
    with open_binary(location) as file, tifffile.TiffFile(file, name="picture") as tiff:
        if not tiff.pages:
            raise UnreadableError(CUT_OFF)
        yield tiff.pages.first


def segment_shape(page: Any) -> tuple[int, int]:
    return (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)


def _segment_counts(page: Any) -> tuple[int, int, int]:
    height, width = segment_shape(page)
    return page.shaped[0], -(-page.imagelength // height), -(-page.imagewidth // width)


def check_segments(page: Any) -> None:
    layers, rows, columns = _segment_counts(page)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    is_short = min(len(page.dataoffsets), len(page.databytecounts)) < layers * rows * columns
    if is_short or max(ends) > page.parent.filehandle.size:
        raise UnreadableError(CUT_OFF)


def segments(page: Any, window: Box) -> Iterator[tuple[int, int, Box, bytes]]:
    """The number, layer, place and bytes of each strip or tile that touches `window`."""
    (height, width), (layers, rows, columns) = segment_shape(page), _segment_counts(page)
    touched = (
        range(window.top // height, -(-window.bottom // height)),
        range(window.left // width, -(-window.right // width)),
    )
    file = page.parent.filehandle
    for layer, row, column in itertools.product(range(layers), *touched):
        number = (layer * rows + row) * columns + column
        file.seek(page.dataoffsets[number])
        box = Box(row * height, column * width, (row + 1) * height, (column + 1) * width)
        yield number, layer, box, file.read(page.databytecounts[number])


def geo_tags(page: Any) -> tuple[TiffTag, ...]:
    tags = [page.tags[code] for code in _GEO_TAGS if code in page.tags]
    return tuple(
        (tag.code, int(tag.dtype), tag.count, getattr(tag.value, "tolist", lambda t=tag: t.value)()) for tag in tags
    )


def _dpi(page: Any) -> tuple[float, float] | None:
    if microns := re.search(r"\|MPP = (\d*\.?\d*[1-9]\d*)", page.description):
        return 25400 / float(microns[1]), 25400 / float(microns[1])
    per_inch = {2: 1, 3: 2.54, 4: 25.4, 5: 25400}.get(page.resolutionunit)
    if 282 not in page.tags or not per_inch or min(page.resolution) <= 0:
        return None
    return page.resolution[0] * per_inch, page.resolution[1] * per_inch


def _exif(location: Location, page: Any) -> bytes | None:
    # These programs' descriptions state a layout that the result does not have.
    is_structural = page.is_svs or page.is_ome or page.is_imagej or page.is_shaped
    codes = [code for code in DESCRIPTIVE_TAGS[is_structural:] + EXIF_DIRECTORIES if code in page.tags]
    if not codes:
        return None
    with open_binary(location) as file, contextlib.suppress(Exception):  # damaged EXIF does not spoil a picture
        found, kept = Image.Exif(), Image.Exif()
        found.bigtiff, found.endian = page.parent.is_bigtiff, page.parent.byteorder
        found.load_from_fp(file, page.offset)
        for code in codes:
            kept[code] = found.get_ifd(code) if code in EXIF_DIRECTORIES else found[code]
        kept.get(EXIF_DIRECTORIES[0], {}).pop(40965, None)  # an offset into the old file
        return kept.tobytes()[6:]
    return None


def page_metadata(location: Location, page: Any) -> Metadata:
    xmp = page.tags.valueof(700)
    xmp = xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp)
    return Metadata(page.iccprofile, _exif(location, page), xmp, _dpi(page), geo_tags=geo_tags(page))
