"""A Pillow image. One that is still as its lossy file decodes is read from that file, which tells its coding."""

import contextlib
import dataclasses
import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from ..codecs.base import Codec
from ..errors import InputError, reading
from ..picture.limits import Limits
from ..picture.metadata import Metadata, from_pillow
from ..picture.palette import Palette
from ..picture.pixels import PixelSource
from ..picture.source import Samples, Source
from . import open_source
from .decoded import array_info, decoded_source, usual_peak
from .native.pillow import shown_pixels

_LOSSY_FORMATS = ("JPEG", "MPO", "JPEG2000", "WEBP", "AVIF", "HEIF")
_TURNED_BY_PILLOW = ("HEIF", "TIFF")
_PREMULTIPLIED = ("La", "RGBa")


def _is_loaded(image: Any) -> bool:
    """Return True once Pillow may have decoded the image. Until then, nothing can have changed its pixels."""
    return not (image.fp if image.format == "WEBP" else image.tile)


def _file_bytes(image: Any) -> bytes | None:
    with contextlib.suppress(OSError, ValueError):
        if image.fp and not getattr(image.fp, "closed", False):
            place = image.fp.tell()
            image.fp.seek(0)
            data = image.fp.read()
            image.fp.seek(place)
            return data
        if image.filename and (path := Path(os.fsdecode(image.filename))).is_file():
            return path.read_bytes()
    return None


def _reopened(image: Any, data: bytes) -> Any:
    """Return the file's first image, if `image` still equals it."""
    with contextlib.suppress(Exception):  # whatever is wrong with the file, the image's pixels will do
        fresh = Image.open(io.BytesIO(data), formats=["JPEG" if image.format == "MPO" else image.format])
        if (fresh.mode, fresh.size, fresh.tell()) == (image.mode, image.size, image.tell()):
            is_unmodified = not _is_loaded(image) or fresh.tobytes() == image.tobytes()
            return fresh if is_unmodified else None
    return None


def _with_edits(metadata: Metadata, before: Metadata, now: Metadata) -> Metadata:
    """Return a file's metadata with the changes that the caller made in the image's `info`."""
    edited = [name for name in ("icc", "exif", "xmp", "dpi") if getattr(now, name) != getattr(before, name)]
    return dataclasses.replace(metadata, **{name: getattr(now, name) for name in edited})


def _in_8_bits(source: Source) -> Source | None:
    """Reduce a deep source to the 8 bits that Pillow shows, or return None if it cannot be."""
    if not isinstance(source, PixelSource) or callable(source.pixels) or source.info.range:
        return None
    info = dataclasses.replace(source.info, samples=Samples.of_bits(8))
    return PixelSource(info, info.samples.convert(source.pixels, source.info.samples), source.file_coding)


def _from_file(image: Any, limits: Limits) -> Source | None:
    is_lossy = image.format in _LOSSY_FORMATS or "jpeg" in str(image.info.get("compression"))
    if not (is_lossy and isinstance(image, ImageFile.ImageFile)):
        return None
    if not ((data := _file_bytes(image)) and (fresh := _reopened(image, data))):
        return None
    try:
        source: Source | None = open_source(data, limits)
    except InputError:
        return None
    if source and source.info.samples.bits > 8 and not image.mode.startswith("I"):
        source = _in_8_bits(source)
    if source is None or source.stack:
        return None
    info = source.info
    if image.format not in _TURNED_BY_PILLOW:
        info = info.as_stored()
    if (info.upright_shape, info.result_channels) != (image.size[::-1], len(image.getbands())):
        return None
    metadata = _with_edits(info.metadata, from_pillow(fresh.info), from_pillow(image.info))
    source.info = dataclasses.replace(info, metadata=metadata)
    return source


def _pixels(image: Any) -> np.ndarray:
    if image.mode in ("F", *_PREMULTIPLIED) or image.mode.startswith("I"):
        pixels = np.asarray(image)
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    return shown_pixels(image)


def source_from_pillow(
    image: Any, codec: Codec | None, *, data_range: float | None = None, limits: Limits | None = None
) -> Source:
    """Make a source of a Pillow image, in its own size and orientation.

    Modes that no file of ours has become RGB or grey.
    """
    if not (codec or data_range) and (source := _from_file(image, limits or Limits())):
        return source
    with reading("the image"):
        pixels, palette = _pixels(image), Palette.of(image)
    largest = float(np.abs(pixels[np.isfinite(pixels)]).max(initial=0)) if image.mode in ("I", "F") else 0
    peak = usual_peak(pixels.dtype, largest) if data_range is None else data_range
    info, metadata = array_info(pixels.shape, pixels.dtype, peak), from_pillow(image.info).completed()
    info = dataclasses.replace(
        info,
        colour="cmyk" if image.mode == "CMYK" else info.colour,
        premultiplied=image.mode in _PREMULTIPLIED,
        metadata=dataclasses.replace(
            metadata, icc=None if image.mode == "LAB" else metadata.icc, palette=palette, keeps_orientation=True
        ),
    )
    if image.mode in ("YCbCr", "LAB", "HSV"):
        info = info.with_note(f"its {image.mode} colours are converted to RGB")
    return decoded_source(info, pixels, codec, keeps_scale=data_range is not None)
