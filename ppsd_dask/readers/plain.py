"""Lossless formats without tiles: PNG, BMP, GIF and Netpbm."""

import dataclasses
import io
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, PngImagePlugin, PpmImagePlugin

from ..codecs.base import Codec
from ..picture.limits import Limits
from ..picture.metadata import exif_orientation, from_pillow
from ..picture.source import Info, Samples, Source, colour_of, left_out
from ..storage import Location, read_bytes
from .decoded import decoded_source

# Opened by class, since Image.open has a pixel limit of its own that only a global can lift.
_CLASSES: dict[bytes, Any] = {
    b"\x89": PngImagePlugin.PngImageFile,
    b"B": BmpImagePlugin.BmpImageFile,
    b"G": GifImagePlugin.GifImageFile,
    b"P": PpmImagePlugin.PpmImageFile,
}


def pillow_pixels(image: Image.Image) -> np.ndarray:
    """Grey or RGB, with alpha if there is any transparency; or CMYK."""
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    mode = "L" if image.mode in ("1", "L", "LA") else "CMYK" if image.mode == "CMYK" else "RGB"
    mode += "A" * image.has_transparency_data
    return np.asarray(image if image.mode == mode else image.convert(mode))


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    image = _CLASSES[data[:1]](io.BytesIO(data))
    is_deep = image.format == "PNG" and data[24] == 16
    limits.check_whole(image.size[::-1], 24 if is_deep else 12)
    image.load()
    if is_deep:  # Pillow cuts 16-bit colour to 8
        import imagecodecs

        pixels = imagecodecs.png_decode(data)
    else:
        pixels = pillow_pixels(image)
    metadata, channels = from_pillow(image.info), np.atleast_3d(pixels).shape[2]
    if image.format == "PNG" and (at := data.find(b"\0\0\0\4cICP", 0, data.find(b"IDAT"))) > 0:
        metadata = dataclasses.replace(metadata, cicp=(data[at + 8], data[at + 9]))
    info = Info(
        str(image.format),
        pixels.shape[:2],
        channels,
        colour_of(channels),
        Samples.of_bits(8 * pixels.itemsize),
        exif_orientation(metadata.exif),
        metadata,
        notes=left_out(getattr(image, "n_frames", 1) - 1, "frame"),
    )
    return decoded_source(info, pixels, codec)
