"""HEIC and HEIF files, as libheif decodes them."""

import dataclasses

from ...codecs.base import Codec
from ...picture.geometry import as_stored
from ...picture.iptc import from_resources
from ...picture.limits import Limits
from ...picture.metadata import from_pillow
from ...picture.source import Info, Samples, Source, colour_of, further
from ...storage import Location, read_bytes
from ..decoded import video_source
from ..native import isolated, pillow
from ..native.ffmpeg import trace_headers
from .headers import read_hevc_coding
from .items import primary_item


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    item = primary_item(data)
    limits.check_whole(item.shape, 16)
    image = isolated(pillow.decode_heif, data)
    # libheif turns the picture, but the block grid belongs to the stored one.
    pixels = as_stored(image.pixels, item.orientation)
    blocks = dict(image.info["blocks"])
    metadata = dataclasses.replace(
        from_pillow(image.info), cicp=item.cicp, iptc=from_resources(blocks.pop("iptc", b""))
    )
    channels = pixels.shape[2]
    info = Info(
        "HEIF",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        Samples.of_bits(image.info["bit_depth"]),
        item.orientation,
        metadata,
        bpp=8 * len(data) / (pixels.shape[0] * pixels.shape[1]),
        left_out=(*further(image.frames - 1, "picture"), *item.extras, *["a maker's metadata"] * bool(blocks)),
        premultiplied=item.is_premultiplied and channels in (2, 4),
    )
    headers = isolated(trace_headers, data, "mov", item.coded_items)
    return video_source(info, pixels, read_hevc_coding(headers, channels, item.colour_codes and item.colour_codes[2]))
