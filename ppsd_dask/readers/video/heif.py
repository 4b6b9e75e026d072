"""HEIC and HEIF files, as libheif decodes them."""

import dataclasses

import numpy as np
import pillow_heif

from ...codecs.base import Codec
from ...picture.geometry import as_stored
from ...picture.limits import Limits
from ...picture.metadata import from_pillow
from ...picture.pixels import PixelSource
from ...picture.source import Info, Samples, Source, colour_of, left_out
from ...storage import Location, read_bytes
from ..boxes import primary_item
from .headers import read_hevc_coding, trace_headers


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    item = primary_item(data)
    limits.check_whole(item.shape, 16)
    pillow_heif.options.DECODE_THREADS = 1
    file = pillow_heif.open_heif(data, convert_hdr_to_8bit=False)
    # libheif turns the picture, but the block grid belongs to the stored one.
    pixels = as_stored(np.array(file), item.orientation)
    channels = np.atleast_3d(pixels).shape[2]
    extras = len(file.info.get("depth_images", ())) + len(file.info.get("aux", ()))
    info = Info(
        "HEIF",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        Samples.of_bits(file.info["bit_depth"]),
        item.orientation,
        dataclasses.replace(from_pillow(file.info), cicp=item.cicp),
        bpp=8 * len(data) / (pixels.shape[0] * pixels.shape[1]),
        notes=left_out(len(file) - 1 + extras, "picture"),
    )
    headers = trace_headers(data, "mov", item.coded_items)
    return PixelSource(info, pixels, read_hevc_coding(headers, channels, item.colour_codes and item.colour_codes[2]))
