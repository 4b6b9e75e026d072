"""Lossless formats with next to no metadata: BMP, GIF and Netpbm."""

import dataclasses

from ..codecs.base import Codec
from ..picture.iptc import as_text
from ..picture.limits import Limits
from ..picture.metadata import from_pillow
from ..picture.source import Info, Samples, Source, colour_of, further
from ..storage import Location, read_bytes
from .decoded import decoded_source
from .native import isolated, pillow

_KINDS = {b"B": "BMP", b"G": "GIF", b"P": "PPM"}


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    kind = _KINDS[data[:1]]
    limits.check_whole(isolated(pillow.read_size, data, kind), 16)
    image = isolated(pillow.decode, data, kind)
    (height, width, channels), comment = image.pixels.shape, image.info.get("comment")
    info = Info(
        kind,
        (height, width),
        channels,
        colour_of(channels),
        Samples.of_bits(8 * image.pixels.itemsize),
        metadata=dataclasses.replace(
            from_pillow(image.info), palette=image.palette, texts=(("Comment", as_text(comment)),) if comment else ()
        ),
        left_out=further(image.frames - 1, "frame"),
        is_animated=image.frames > 1,
    )
    return decoded_source(info, image.pixels, codec)
