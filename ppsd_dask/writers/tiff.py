"""TIFF output: plain and uncompressed for a picture in memory, tiled and deflated BigTIFF for a large one."""

import contextlib
import os
import struct
import warnings
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin

from ..picture.geometry import Box, tiles
from ..picture.metadata import DESCRIPTIVE_TAGS, EXIF_DIRECTORIES
from ..picture.source import Info

_TILE = 256
_READ_SIDE = 1024
_INTEROPERABILITY = 40965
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


def _attach(file: BinaryIO, directories: dict[int, dict[int, Any]], big: bool) -> None:
    """tifffile writes no EXIF pointers, so they take the place of stand-in tags with the code before theirs."""
    file.seek(0)
    with tifffile.TiffFile(file, name="result") as tiff:
        entries = {code: tiff.pages.first.tags[code - 1].offset for code in directories}
    for code, values in directories.items():
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        offset = file.tell()
        file.write(_directory_bytes(code, values, offset, big))
        file.seek(entries[code])
        file.write(struct.pack("<HHQQ", code, 16, 1, offset) if big else struct.pack("<HHII", code, 4, 1, offset))


def _write(file: BinaryIO, data: Any, info: Info, stamp: str, big: bool, **layout: Any) -> None:
    metadata = info.metadata.turned_upright(info.orientation)
    texts, directories = _split_exif(metadata.exif)
    tags: list[Any] = [(code, 2, 0, text.encode("latin-1", "replace")) for code, text in texts.items() if code != 270]
    tags += [(code - 1, 4, 1, 0) for code in directories]
    tags += [(700, 1, len(metadata.xmp), metadata.xmp)] if metadata.xmp else []
    tags += [
        (code, kind, count, value.encode() if isinstance(value, str) else value)
        for code, kind, count, value in metadata.geo_tags
    ]
    extras = info.channels - info.colour_channels
    with tifffile.TiffWriter(tifffile.FileHandle(file, "wb", name="result"), bigtiff=big, byteorder="<") as writer:
        writer.write(
            data,
            photometric=_PHOTOMETRIC[info.colour],
            planarconfig="contig" if info.channels > 1 else None,
            extrasamples=["unassalpha" if extras == 1 and not info.has_bands else "unspecified"] * extras or None,
            iccprofile=metadata.icc,
            resolution=metadata.dpi,
            resolutionunit="inch" if metadata.dpi else None,
            description=texts.get(270, "").encode("latin-1", "replace")[:4096] or None,
            software=stamp,
            metadata=None,
            extratags=tags,
            **layout,
        )
    if directories:
        _attach(file, directories, big)


def write_tiff(file: BinaryIO, pixels: np.ndarray, info: Info, stamp: str) -> None:
    """`pixels` are (H, W, C) and upright."""
    rows = max(1, 2**22 // pixels[0].nbytes)
    _write(
        file,
        pixels if info.channels > 1 else pixels[..., 0],
        info,
        stamp,
        pixels.nbytes > 2**32 - 2**25,
        rowsperstrip=rows,
    )


def write_tiled_tiff(
    file: BinaryIO, read: Callable[[Box], np.ndarray], dtype: np.dtype, info: Info, stamp: str, threads: int
) -> None:
    """Holds one band of the picture at a time; `read` gives any (H, W, C) window of it."""
    height, width = info.upright_shape
    band_rows = _READ_SIDE if width * info.channels * dtype.itemsize * _READ_SIDE < 2**28 else _TILE

    def pieces() -> Iterator[np.ndarray]:
        for top in range(0, height, band_rows):
            bottom = min(top + band_rows, height)
            band = np.empty((bottom - top, width, info.channels), dtype)
            for left in range(0, width, 4 * _READ_SIDE):
                right = min(left + 4 * _READ_SIDE, width)
                band[:, left:right] = read(Box(top, left, bottom, right))
            yield from (band[box.slices].copy() for box in tiles(band.shape, _TILE))

    shape = (height, width, info.channels) if info.channels > 1 else (height, width)
    compression = {"compression": "zlib", "compressionargs": {"level": 1}, "predictor": dtype.kind == "u"}
    layout = {"shape": shape, "dtype": dtype, "tile": (_TILE, _TILE), "maxworkers": threads, "buffersize": 2**24}
    _write(file, pieces(), info, stamp, True, **layout, **compression)
