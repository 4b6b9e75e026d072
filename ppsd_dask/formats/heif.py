"""HEIC and HEIF, through libheif."""

import dataclasses
import io
from typing import Any

import numpy as np
import pillow_heif

from ..codecs.base import Codec
from ..errors import UnreadableError
from ..geometry import as_stored
from ..picture.limits import Limits
from ..picture.metadata import from_pillow
from ..picture.metadata.iptc import from_resources
from ..picture.source import Info, Samples, Source, colour_of, further
from ..storage import Location, read_bytes
from .native import isolated, pillow
from .table import LOSSLESS, stamp_box
from .video import item_source, primary_item

_OTHER_CODECS = {b"avc1": "H.264", b"vvc1": "VVC", b"jpeg": "JPEG", b"j2k1": "JPEG 2000", b"unci": "plain samples"}


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    item = primary_item(data)
    limits.check_whole(item.shape, 16)
    if name := _OTHER_CODECS.get(item.coded[0].kind):
        raise UnreadableError(f"it is HEIF coded as {name}, and ppsd reads only HEVC and AV1 there")
    image = isolated(pillow.decode_heif, data)
    # libheif turns the image, but the block grid belongs to the stored one.
    pixels = as_stored(image.pixels, item.orientation)
    blocks = dict(image.info["blocks"])
    metadata = dataclasses.replace(
        from_pillow(image.info), cicp=item.cicp, iptc=from_resources(blocks.pop("iptc", b""))
    )
    channels, extras = pixels.shape[2], list(item.extras)
    if blocks:
        extras.append("a maker's metadata")
    if item.frames > 1:
        extras += further(item.frames - 1, "frame")
    info = Info(
        "HEIF",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        Samples.of_bits(image.info["bit_depth"]),
        item.orientation,
        metadata,
        bpp=8 * len(data) / (pixels.shape[0] * pixels.shape[1]),
        left_out=(*further(image.frames - 1, "image"), *extras),
        premultiplied=item.is_premultiplied and channels in (2, 4),
    )
    return item_source(info, pixels, item)


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    """Return a HEIC in the 4:2:0 that phones show, unless it is to be lossless."""
    stream, metadata, bits = io.BytesIO(), info.metadata, info.samples.bits
    mode = ("L", "LA", "RGB", "RGBA")[info.channels - 1] + (f";{bits}" if bits > 8 else "")
    options: dict[str, Any] = (
        {"quality": -1, "chroma": 444, "matrix_coefficients": 0} if quality == LOSSLESS else {"quality": quality}
    )
    if info.colour == "grey":
        options = {"quality": options["quality"]}
    if metadata.cicp:
        options |= {"color_primaries": metadata.cicp[0], "transfer_characteristics": metadata.cicp[1]}
    blocks = {"icc_profile": metadata.icc, "exif": metadata.exif and b"Exif\0\0" + metadata.exif, "xmp": metadata.xmp}
    encoder = {"x265:pools": "none", "x265:frame-threads": "1", "preset": "fast"}
    pillow_heif.encode(
        mode,
        pixels.shape[1::-1],
        pixels.tobytes(),
        stream,
        enc_params=encoder,
        **options,
        **blocks,
    )
    return stream.getvalue() + stamp_box(stamp)


def decode(data: bytes) -> np.ndarray:
    # A view would outlive the library's buffer.
    return np.array(pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False))
