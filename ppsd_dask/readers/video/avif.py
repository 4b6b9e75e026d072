"""AVIF files, as libavif decodes them."""

import dataclasses
import io

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from ...codecs.base import Codec
from ...picture.limits import Limits
from ...picture.metadata import from_pillow
from ...picture.pixels import PixelSource
from ...picture.source import Info, Samples, Source, colour_of, left_out
from ...storage import Location, read_bytes
from ..boxes import primary_item
from .headers import first, read_av1_coding, trace_headers


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    item = primary_item(data)
    limits.check_whole(item.shape, 16)
    header = AvifImagePlugin.AvifImageFile(io.BytesIO(data))
    headers = trace_headers(data, "mov", item.coded_items)
    bits = 8 + 2 * first(headers, "high_bitdepth") + 2 * first(headers, "twelve_bit")
    pixels = imagecodecs.avif_decode(data, index=0, numthreads=1)  # Pillow would cut it to 8 bits
    channels = np.atleast_3d(pixels).shape[2]
    info = Info(
        "AVIF",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        Samples.of_bits(bits),
        item.orientation,
        dataclasses.replace(from_pillow(header.info), cicp=item.cicp),
        bpp=8 * len(data) / (pixels.shape[0] * pixels.shape[1]),
        notes=left_out(header.n_frames - 1, "frame"),
    )
    coding = read_av1_coding(headers, channels, item.colour_codes and item.colour_codes[2])
    return PixelSource(info, pixels << (8 * pixels.itemsize - bits), coding)
