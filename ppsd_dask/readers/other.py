"""Formats with no reader of their own, such as TGA and PSD, by way of imageio. A search does not take them."""

import dataclasses
import struct

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..picture.iptc import as_text
from ..picture.limits import Limits
from ..picture.metadata import from_pillow
from ..picture.source import Info, Payload, Samples, Source, colour_of, further
from ..storage import Location, read_bytes
from . import other_kind
from .decoded import decoded_source
from .native import imageio, isolated

_FURTHER = {"PSD": "layer", "ICO": "size", "ICNS": "size"}
_DDS_IS_RGB = 0x40


def _unread(kind: str, data: bytes) -> tuple[str, ...]:
    """What Pillow passes over in silence."""
    if kind == "SGI" and data[3] == 2:
        return (Payload("the lower 8 of its 16 bits"),)
    if kind == "DDS" and (int.from_bytes(data[28:32], "little") > 1 or any(data[112:116])):
        return (Payload("its mipmaps, or further faces or slices"),)
    return ("Photoshop's resources",) if kind == "PSD" else ()


def _is_short_dds(data: bytes) -> bool:
    """Older Pillows fill in what is missing from an uncompressed one."""
    height, width, bits = struct.unpack_from("<II68xI", data, 12)
    return bool(data[80] & _DDS_IS_RGB) and len(data) < 128 + height * width * bits // 8


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    kind = str(other_kind(data[:512]))
    limits.check_whole(isolated(imageio.read_size, data, kind, limits.max_pixels), 16)
    if kind == "DDS" and _is_short_dds(data):
        raise UnreadableError(CUT_OFF)
    image = isolated(imageio.decode, data, kind, limits.max_pixels)
    (height, width, channels), comment = image.pixels.shape, image.info.get("id_section")
    info = Info(
        kind,
        (height, width),
        channels,
        "cmyk" if image.mode == "CMYK" else colour_of(channels),
        Samples.of_bits(8 * image.pixels.itemsize),
        metadata=dataclasses.replace(
            from_pillow(image.info), texts=(("Comment", as_text(comment)),) if comment else ()
        ),
        left_out=(*further(image.frames - 1, _FURTHER.get(kind, "frame")), *_unread(kind, data)),
    )
    return decoded_source(info, image.pixels, codec)
