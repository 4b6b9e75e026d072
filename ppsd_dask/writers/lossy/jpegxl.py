"""JPEG XL. imagecodecs takes no colour profile, so a picture with one is coded as a JPEG first, and that is wrapped."""

import dataclasses

import imagecodecs
import numpy as np

from ...picture.boxes import box
from ...picture.metadata import Metadata
from ...picture.source import Info
from . import LOSSLESS, jpeg, stamp_box

_START = box(b"JXL ", b"\r\n\x87\n") + box(b"ftyp", b"jxl \0\0\0\0jxl ")


def can_hold_profile(info: Info, quality: int | None) -> bool:
    return quality != LOSSLESS and info.samples.bits <= 8 and info.result_channels == info.colour_channels


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    metadata = info.metadata
    blocks = box(b"Exif", bytes(4), metadata.exif) if metadata.exif else b""
    blocks += (box(b"xml ", metadata.xmp) if metadata.xmp else b"") + stamp_box(stamp)
    if metadata.icc:
        wrapped = jpeg.encode(pixels, dataclasses.replace(info, metadata=Metadata(metadata.icc)), quality, b"")
        return bytes(imagecodecs.jpegxl_encode_jpeg(wrapped, usecontainer=True, numthreads=1)) + blocks
    pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels  # or its rows would be taken for frames
    coding = (
        {"lossless": True} if quality == LOSSLESS else {"lossless": False, "distance": 0.1 + (100 - quality) * 0.09}
    )
    layout = {"photometric": "gray" if info.colour == "grey" else "rgb", "bitspersample": info.samples.bits}
    stream = imagecodecs.jpegxl_encode(
        pixels, effort=5, planar=False, usecontainer=False, numthreads=1, **coding, **layout
    )
    # Depths beyond 12 bits come in a container of their own, which names their level.
    return (_START + box(b"jxlc", stream) if stream[:1] == b"\xff" else bytes(stream)) + blocks


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.jpegxl_decode(data, numthreads=1)
