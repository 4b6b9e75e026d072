"""JP2 files."""

import imagecodecs
import numpy as np

from ...picture.boxes import JP2_EXIF, JP2_XMP, box, boxes
from ...picture.source import Info
from . import LOSSLESS, stamp_box


def compress(pixels: np.ndarray, info: Info, quality: int, wrapping: str) -> bytes:
    is_lossless = quality == LOSSLESS
    target = 0 if is_lossless else 20 + round(0.4 * quality)  # in dB
    layout = {"codecformat": wrapping, "planar": False, "bitspersample": info.samples.bits, "numthreads": 1}
    return bytes(imagecodecs.jpeg2k_encode(pixels, target, reversible=is_lossless, **layout))


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    metadata, top = info.metadata, dict(boxes(compress(pixels, info, quality, "jp2")))
    header = dict(boxes(top[b"jp2h"])) | ({b"colr": b"\2\0\0" + metadata.icc} if metadata.icc else {})
    blocks = [box(b"uuid", name, data) for name, data in ((JP2_EXIF, metadata.exif), (JP2_XMP, metadata.xmp)) if data]
    start = [box(kind, top[kind]) for kind in (b"jP  ", b"ftyp")] + [
        box(b"jp2h", *(box(*each) for each in header.items()))
    ]
    return b"".join([*start, *blocks, box(b"jp2c", top[b"jp2c"]), stamp_box(stamp)])


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.jpeg2k_decode(data, numthreads=1, planar=False)
