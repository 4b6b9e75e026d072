"""JPEG 2000 without its boxes. The stamp is a comment, right after the picture's size."""

import struct

import numpy as np

from ...picture.source import Info
from .jpeg2000 import compress, decode

__all__ = ["decode", "encode"]

_COMMENT, _AS_TEXT = 0xFF64, 1


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    data = compress(pixels, info, quality)
    if not stamp:
        return data
    after_size = 4 + int.from_bytes(data[4:6], "big")
    return data[:after_size] + struct.pack(">HHH", _COMMENT, 4 + len(stamp), _AS_TEXT) + stamp + data[after_size:]
