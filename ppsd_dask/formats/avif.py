"""AVIF. Pillow writes neither deep nor truly lossless files, so imagecodecs does, and the metadata is added here."""

import struct

import imagecodecs
import numpy as np

from ..codecs.base import Codec
from ..errors import UnreadableError
from ..picture.limits import Limits
from ..picture.metadata import Metadata
from ..picture.source import Info, Samples, Source, colour_of, further
from ..picture.syntax import box, boxes, find_box
from ..storage import Location, read_bytes
from .native import codecs, isolated
from .table import stamp_box
from .video import item_source, primary_item

_MOST_PIXELS, _LONGEST_SIDE = 2**28, 2**15

_FULL_BOX = bytes(4)  # version and flags
_PRIMARY = 1
_LOCATION = struct.Struct(">HHHII")  # item, data reference, one extent, its offset and length
_ESSENTIAL = 0x80
# For each EXIF orientation, the quarter turns against the clock and then the axis of the mirror.
_TURNS = {2: {b"imir": 1}, 3: {b"irot": 2}, 4: {b"imir": 0}, 5: {b"irot": 1, b"imir": 0}, 6: {b"irot": 3}}
_TURNS |= {7: {b"irot": 3, b"imir": 0}, 8: {b"irot": 1}}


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
        left_out=(*further(item.frames - 1, "frame"), *item.extras, *further(item.other_images, "image")),
    )
    return item_source(info, pixels << samples.shift, item)


def _with_property(properties: bytes, added: bytes, *, is_transform: bool = False) -> bytes:
    """Add a property to the primary item. A transform is added to its alpha too."""
    listed, table = find_box(properties, b"ipco"), bytes(find_box(properties, b"ipma"))
    number, entries, at = 1 + sum(1 for _ in boxes(listed)), [], 8
    while at < len(table):
        item, end = table[at : at + 2], at + 3 + table[at + 2]
        own = table[at + 3 : end]
        if is_transform or int.from_bytes(item, "big") == _PRIMARY:
            own += bytes([number | _ESSENTIAL if is_transform else number])
        entries.append(item + bytes([len(own)]) + own)
        at = end
    return box(b"ipco", listed, added) + box(b"ipma", table[:8], *entries)


def _with_metadata(data: bytes, metadata: Metadata) -> bytes:
    """Add metadata to a file of libavif's, which has ftyp, meta and mdat. The new items go into a second mdat."""
    top = dict(boxes(data))
    parts = {kind: bytes(body) for kind, body in boxes(top[b"meta"][4:])}
    places = [list(each) for each in _LOCATION.iter_unpack(parts[b"iloc"][8:])]
    items = [(b"Exif\0", bytes(4) + metadata.exif)] if metadata.exif else []
    items += [(b"mime\0application/rdf+xml\0", metadata.xmp)] if metadata.xmp else []
    at = len(data) + 8
    for number, (kind, content) in enumerate(items, len(places) + 1):
        places.append([number, 0, 1, at, len(content)])
        entry = box(b"infe", b"\2\0\0\0", struct.pack(">HH", number, 0), kind)
        parts[b"iinf"] = _FULL_BOX + struct.pack(">H", number) + parts[b"iinf"][6:] + entry
        parts[b"iref"] = parts.get(b"iref", _FULL_BOX) + box(b"cdsc", struct.pack(">HHH", number, 1, _PRIMARY))
        at += len(content)
    if metadata.icc:
        parts[b"iprp"] = _with_property(parts[b"iprp"], box(b"colr", b"prof", metadata.icc))
    for kind, value in _TURNS.get(metadata.orientation, {}).items():
        parts[b"iprp"] = _with_property(parts[b"iprp"], box(kind, bytes([value])), is_transform=True)

    def meta(growth: int) -> bytes:
        entries = (_LOCATION.pack(*each[:3], each[3] + growth, each[4]) for each in places)
        table = parts[b"iloc"][:6] + struct.pack(">H", len(places)) + b"".join(entries)
        return box(b"meta", _FULL_BOX, *(box(kind, body) for kind, body in (parts | {b"iloc": table}).items()))

    added = box(b"mdat", *(content for _, content in items)) if items else b""
    return box(b"ftyp", top[b"ftyp"]) + meta(len(meta(0)) - len(top[b"meta"]) - 8) + box(b"mdat", top[b"mdat"]) + added


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    primaries, transfer = info.metadata.cicp or (1, 13)
    colours = {"primaries": primaries, "transfer": transfer, "pixelformat": "444" if info.colour == "rgb" else "400"}
    data = imagecodecs.avif_encode(pixels, quality, speed=6, bitspersample=info.samples.bits, numthreads=1, **colours)
    return _with_metadata(bytes(data), info.metadata) + stamp_box(stamp)


def decode(data: bytes) -> np.ndarray:
    return imagecodecs.avif_decode(data, numthreads=1)
