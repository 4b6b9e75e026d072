"""HEIC, in the 4:2:0 that phones show, unless it is to be lossless."""

import io
from typing import Any

import numpy as np
import pillow_heif

from ...picture.source import Info
from . import LOSSLESS, stamp_box


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    stream, metadata, bits = io.BytesIO(), info.metadata, info.samples.bits
    mode = ("L", "LA", "RGB", "RGBA")[info.channels - 1] + (f";{bits}" if bits > 8 else "")
    options: dict[str, Any] = (
        {"quality": -1, "chroma": 444, "matrix_coefficients": 0} if quality == LOSSLESS else {"quality": quality}
    )
    if info.colour == "grey":
        options = {"quality": options["quality"]}
    if metadata.cicp:
        options |= {"color_primaries": metadata.cicp[0], "transfer_characteristics": metadata.cicp[1]}
    blocks = {"icc_profile": metadata.icc, "exif": metadata.exif and b"Exif\0\0" + metadata.exif, "xmp": metadata.xmp}
    encoder = {"x265:pools": "none", "x265:frame-threads": "1", "preset": "fast"}
    pillow_heif.encode(
        mode,
        pixels.shape[1::-1],
        pixels.tobytes(),
        stream,
        enc_params=encoder,
        **options,
        **blocks,
    )
    return stream.getvalue() + stamp_box(stamp)


def decode(data: bytes) -> np.ndarray:
    # A view would outlive the library's buffer.
    return np.array(pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False))
