"""AVIF files, as libavif decodes them."""

import numpy as np

from ...codecs.base import Codec
from ...errors import UnreadableError
from ...picture.limits import Limits
from ...picture.metadata import Metadata
from ...picture.source import Info, Samples, Source, colour_of, further
from ...storage import Location, read_bytes
from ..native import codecs, isolated
from .headers import item_source
from .items import primary_item

_MOST_PIXELS, _LONGEST_SIDE = 2**28, 2**15


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    item = primary_item(data)
    height, width = item.shape
    limits.check_whole(item.shape, 16)
    if height * width > _MOST_PIXELS or max(item.shape) > _LONGEST_SIDE:
        raise UnreadableError(f"too large: {width}x{height} is beyond what libavif reads")
    # Pillow would cut it to 8 bits. imagecodecs crashes on one frame of many, so the file is given a still's brand.
    pixels = np.atleast_3d(isolated(codecs.call, "avif_decode", data[:8] + b"avif" + data[12:], numthreads=1))
    if pixels.shape[:2] == item.shape:
        pixels = pixels[item.aperture.slices]
    is_twelve_bit = int.from_bytes(item.coded[0].configuration[2:3], "big") & 0x20
    samples, channels = Samples.of_bits(8 if pixels.itemsize == 1 else 12 if is_twelve_bit else 10), pixels.shape[2]
    info = Info(
        "AVIF",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        samples,
        item.orientation,
        Metadata(item.icc, item.exif, item.xmp, cicp=item.cicp),
        bpp=8 * len(data) / (height * width),
        left_out=(*further(item.frames - 1, "frame"), *item.extras, *further(item.other_pictures, "picture")),
    )
    return item_source(info, pixels << samples.shift, item)
