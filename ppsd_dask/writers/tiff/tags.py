"""A page's metadata, as tifffile's arguments."""

import math
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ...picture.geo import as_extra_tags
from ...picture.source import Info
from .exif import exif_tags, reserve_maker_notes

_DESCRIPTION, _ORIENTATION, _MAX_SAMPLE_VALUE, _XMP, _IPTC = 270, 274, 281, 700, 33723
_PHOTOMETRIC = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}


def open_writer(file: BinaryIO, infos: Sequence[Info], *, is_big: bool) -> Any:
    """For pages like these."""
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
    """What every level of a pyramid repeats."""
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
    """OpenSlide reads an objective's power only in Aperio's manner, and then takes each page for a level.

    tifffile and Bio-Formats would also expect a thumbnail among them, but only if a space follows the name.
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
