"""JPEG XL, in its container."""

import imagecodecs
import numpy as np

from ...picture.boxes import box
from ...picture.source import Info
from . import LOSSLESS, libjxl, stamp_box


def _is_grey_in_colour(pixels: np.ndarray, info: Info) -> bool:
    return info.colour == "rgb" and all(np.array_equal(pixels[..., 0], pixels[..., each]) for each in (1, 2))


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    metadata, distance = info.metadata, 0 if quality == LOSSLESS else 0.1 + (100 - quality) * 0.09
    # XYB tints greys, and only a decoder that manages colours comes back from it to any space but sRGB.
    keeps_channels = bool(not distance or metadata.icc or metadata.cicp or _is_grey_in_colour(pixels, info))
    exif = box(b"Exif", bytes(4), metadata.exif) if metadata.exif else b""
    packet = box(b"xml ", metadata.xmp) if metadata.xmp else b""
    return libjxl.compress(pixels, info, distance, keeps_channels=keeps_channels) + exif + packet + stamp_box(stamp)


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.jpegxl_decode(data, numthreads=1)
