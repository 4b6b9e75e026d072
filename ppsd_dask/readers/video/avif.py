"""AVIF files, as libavif decodes them."""

import dataclasses

import numpy as np

from ...codecs.base import Codec
from ...errors import UnreadableError
from ...picture.limits import Limits
from ...picture.metadata import from_pillow
from ...picture.source import Info, Samples, Source, colour_of, further
from ...storage import Location, read_bytes
from ..decoded import video_source
from ..native import codecs, isolated, pillow
from ..native.ffmpeg import trace_headers
from .headers import first, read_av1_coding
from .items import primary_item

_MOST_PIXELS, _LONGEST_SIDE = 2**28, 2**15


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    item = primary_item(data)
    height, width = item.shape
    limits.check_whole(item.shape, 16)
    if height * width > _MOST_PIXELS or max(item.shape) > _LONGEST_SIDE:
        raise UnreadableError(f"too large: {width}x{height} is beyond what libavif reads")
    header = isolated(pillow.decode, data, "AVIF", with_pixels=False)
    headers = isolated(trace_headers, data, "mov", item.coded_items)
    bits = 8 + 2 * first(headers, "high_bitdepth") + 2 * first(headers, "twelve_bit")
    # Pillow would cut it to 8 bits. imagecodecs crashes on one frame of many, so the file is given a still's brand.
    pixels = np.atleast_3d(isolated(codecs.call, "avif_decode", data[:8] + b"avif" + data[12:], numthreads=1))
    if pixels.shape[:2] == item.shape:
        pixels = pixels[item.aperture.slices]
    samples, channels = Samples.of_bits(bits), pixels.shape[2]
    info = Info(
        "AVIF",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        samples,
        item.orientation,
        dataclasses.replace(from_pillow(header.info), cicp=item.cicp),
        bpp=8 * len(data) / (height * width),
        left_out=(*further(header.frames - 1, "frame"), *item.extras, *further(item.other_pictures, "picture")),
        is_animated=header.frames > 1,
    )
    coding = read_av1_coding(headers, channels, item.colour_codes and item.colour_codes[2])
    return video_source(info, pixels << samples.shift, coding)
