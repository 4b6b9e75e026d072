"""A page's metadata, as tifffile's arguments and as the EXIF directories that it cannot write."""

import contextlib
import os
import struct
import warnings
from collections.abc import Sequence
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

from ...picture.metadata import DESCRIPTIVE_TAGS, EXIF_DIRECTORIES
from ...picture.source import Info

_DESCRIPTION, _ORIENTATION, _XMP, _IPTC, _INTEROPERABILITY = 270, 274, 700, 33723, 40965
_PHOTOMETRIC = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}


def _split_exif(data: bytes | None) -> tuple[dict[int, str], dict[int, dict[int, Any]]]:
    """In TIFF, EXIF is not a block: its texts are tags of the page, and its directories hang from that."""
    exif = Image.Exif()
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):  # it may be damaged
        exif.load(data or b"")
        texts = {code: exif[code] for code in DESCRIPTIVE_TAGS if isinstance(exif.get(code), str)}
        return texts, {code: found for code in EXIF_DIRECTORIES if (found := exif.get_ifd(code))}
    return {}, {}


def _directory_bytes(code: int, values: dict[int, Any], offset: int, big: bool) -> bytes:
    def empty() -> Any:
        return TiffImagePlugin.ImageFileDirectory_v2(
            b"II+\0\x08" + bytes(11) if big else b"II*\0" + bytes(4), group=code
        )

    directory = empty()
    for key, value in values.items():
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            trial = empty()  # cameras write values that break their tag's type; those are dropped singly
            trial[key] = value
            trial.tobytes()
            if key != _INTEROPERABILITY:
                directory[key] = value
    return directory.tobytes(offset)


def attach_exif(file: BinaryIO, pages: Sequence[tuple[int, Info]]) -> None:
    """To the pages of these numbers. The pointers take the place of stand-in tags with the code before theirs."""
    wanted = [(number, *each) for number, info in pages for each in _split_exif(info.metadata.exif)[1].items()]
    if not wanted:
        return
    file.seek(0)
    with tifffile.TiffFile(file, name="result", is_ome=False) as tiff:
        entries, big = (
            [tiff.pages[number].aspage().tags[code - 1].offset for number, code, _ in wanted],
            tiff.is_bigtiff,
        )
    for entry, (_, code, values) in zip(entries, wanted, strict=True):
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        offset = file.tell()
        file.write(_directory_bytes(code, values, offset, big))
        file.seek(entry)
        file.write(struct.pack("<HHQQ", code, 16, 1, offset) if big else struct.pack("<HHII", code, 4, 1, offset))


def open_writer(file: BinaryIO, big: bool) -> Any:
    return tifffile.TiffWriter(tifffile.FileHandle(file, "wb", name="result"), bigtiff=big, byteorder="<", ome=False)


def layout_arguments(info: Info, reduction: int = 1) -> dict[str, Any]:
    """What every level of a pyramid repeats."""
    extras, dpi = info.channels - info.colour_channels, info.metadata.dpi
    is_microscopic = dpi and dpi[0] > 4000  # slide readers look for centimetres
    return {
        "photometric": _PHOTOMETRIC[info.colour],
        "planarconfig": "contig" if info.channels > 1 else None,
        "extrasamples": ["unassalpha" if extras == 1 and not info.has_bands else "unspecified"] * extras or None,
        "resolution": dpi and tuple(each / reduction / (2.54 if is_microscopic else 1) for each in dpi),
        "resolutionunit": dpi and ("centimeter" if is_microscopic else "inch"),
        "metadata": None,
        "software": False,
    }


def metadata_arguments(info: Info, stamp: str) -> dict[str, Any]:
    metadata = info.metadata
    texts, directories = _split_exif(metadata.exif)
    description = texts.pop(_DESCRIPTION, "").encode("latin-1", "replace")
    tags: list[Any] = [(code, 2, 0, text.encode("latin-1", "replace")) for code, text in texts.items()]
    if info.orientation != 1:
        tags.append((_ORIENTATION, 3, 1, info.orientation))
    tags += [(code - 1, 4, 1, 0) for code in directories]
    tags += [
        (code, kind, len(data), data)
        for code, kind, data in ((_XMP, 1, metadata.xmp), (_IPTC, 7, metadata.iptc))
        if data
    ]
    tags += [
        (code, kind, count, value.encode() if isinstance(value, str) else value)
        for code, kind, count, value in metadata.geo_tags
    ]
    return {
        "iccprofile": metadata.icc,
        "description": description or None,
        "software": stamp or False,
        "extratags": tags,
    }
