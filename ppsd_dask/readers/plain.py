"""Lossless formats with next to no metadata: BMP, GIF and Netpbm."""

import dataclasses
import re

import numpy as np

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..picture.iptc import as_text
from ..picture.limits import Limits
from ..picture.metadata import from_pillow
from ..picture.source import Info, Payload, Samples, Source, colour_of, further
from ..storage import Location, read_bytes
from .decoded import decoded_source
from .native import isolated, pillow

_KINDS = {b"B": "BMP", b"G": "GIF", b"P": "PPM"}
_NETPBM = re.compile(rb"P([56])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,10})" * 3 + rb"\s")


def _deep_netpbm(data: bytes, header: re.Match[bytes], limits: Limits, codec: Codec | None) -> Source:
    """Pillow would cut colour to 8 bits, and stretch grey to 16."""
    kind, width, height, white = map(int, header.groups())
    channels, samples = 1 if kind == 5 else 3, Samples.of_bits(white.bit_length())
    limits.check_whole((height, width), 8 * channels)
    end = header.end() + 2 * height * width * channels
    if end > len(data):
        raise UnreadableError(CUT_OFF)
    values = np.frombuffer(data[header.end() : end], ">u2").reshape(height, width, channels)
    notes = () if white == samples.unshifted.peak else (f"its white is {white}, and its values are not stretched",)
    left_out = (Payload("further pictures"),) if data[end:].strip() else ()
    info = Info("PPM", (height, width), channels, colour_of(channels), samples, notes=notes, left_out=left_out)
    return decoded_source(info, np.minimum(values, white).astype(np.uint16) << samples.shift, codec)


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    if (header := _NETPBM.match(data)) and 255 < int(header[4]) < 2**16:
        return _deep_netpbm(data, header, limits, codec)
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
    )
    return decoded_source(info, image.pixels, codec)
