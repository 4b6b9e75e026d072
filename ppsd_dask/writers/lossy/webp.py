"""WebP, with the stamp in a last chunk."""

import io
import struct

import numpy as np
from PIL import Image

from ...picture.source import Info
from ...storage.stamp import BOX
from . import LOSSLESS


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    stream, metadata = io.BytesIO(), info.metadata
    blocks = {"icc_profile": metadata.icc or b"", "exif": metadata.exif or b"", "xmp": metadata.xmp or b""}
    coding = {"lossless": True, "quality": 50} if quality == LOSSLESS else {"quality": quality}
    Image.fromarray(pixels if info.channels > 1 else pixels[..., 0]).save(
        stream, "WEBP", exact=True, **coding, **blocks
    )
    body = stream.getvalue()[8:]
    if stamp:
        body += struct.pack("<4sI", BOX, len(stamp)) + stamp + bytes(len(stamp) % 2)
    return struct.pack("<4sI", b"RIFF", len(body)) + body


def decode(data: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(data)))
