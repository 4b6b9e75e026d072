"""The items that the boxes of a HEIF or AVIF file describe."""

import io
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import UnreadableError
from ...picture.boxes import boxes, find_box
from ...picture.geometry import Box, upright
from ...picture.metadata import bare_exif, colour_code
from ..refusals import VIDEO

_DERIVED = (b"grid", b"iden", b"iovl", b"tmap")
_EXTRAS = {b"tmap": "an HDR gain map", b"mpvd": "a video clip"}
_MOST_DERIVATIONS = 4
_MOST_TILES = 16  # whose headers are read


@dataclass(frozen=True)
class CodedItem:
    kind: bytes  # such as av01 or hvc1
    configuration: bytes  # the body of its av1C or hvcC property
    data: bytes


@dataclass(frozen=True)
class PrimaryItem:
    coded: tuple[CodedItem, ...]  # itself, or some of the tiles that it is made of
    properties: tuple[tuple[bytes, bytes], ...]
    exif: bytes | None
    xmp: bytes | None
    is_premultiplied: bool
    extras: tuple[str, ...]
    other_pictures: int
    frames: int

    def _find(self, kind: bytes, length: int, prefix: bytes = b"") -> bytes | None:
        bodies = (body for name, body in self.properties if name == kind and len(body) >= length)
        return next((body for body in bodies if body.startswith(prefix)), None)

    @property
    def shape(self) -> tuple[int, int]:
        if not (size := self._find(b"ispe", 12)):
            raise UnreadableError("damaged: its main picture has no size")
        width, height = struct.unpack_from(">II", size, 4)
        return height, width

    @property
    def aperture(self) -> Box:
        """The part that is meant to be shown. Its size and its offset from the centre are given as fractions."""
        whole = Box.around(self.shape)
        numbers = struct.unpack_from(">IIIIiIiI", self._find(b"clap", 32) or bytes(32))
        if not all(numbers[1::2]):
            return whole
        width, height, across, down = (numbers[at] / numbers[at + 1] for at in range(0, 8, 2))
        top, left = round((whole.bottom - height) / 2 + down), round((whole.right - width) / 2 + across)
        shown = Box(top, left, top + round(height), left + round(width)).clipped(whole)
        return whole if shown.is_empty else shown

    @property
    def colour_codes(self) -> tuple[int, int, int] | None:
        """Primaries, transfer function and matrix."""
        codes = self._find(b"colr", 10, b"nclx")
        return struct.unpack_from(">HHH", codes, 4) if codes else None

    @property
    def icc(self) -> bytes | None:
        profile = self._find(b"colr", 5, b"prof") or self._find(b"colr", 5, b"rICC")
        return profile and profile[4:]

    @property
    def cicp(self) -> tuple[int, int] | None:
        return colour_code(*(self.colour_codes or (2, 2, 2))[:2])

    @property
    def orientation(self) -> int:
        """The EXIF orientation that equals its rotations and mirrorings."""
        turned = marked = np.arange(4).reshape(2, 2)
        for name, body in self.properties:
            if name == b"irot" and body:
                turned = np.rot90(turned, body[0] & 3)
            elif name == b"imir" and body:
                turned = np.flip(turned, body[0] & 1)
        return next(each for each in range(1, 9) if np.array_equal(upright(marked, each), turned))


def _number(data: memoryview) -> int:
    return int.from_bytes(data, "big")


def _associations(table: memoryview) -> Iterator[tuple[int, list[int]]]:
    id_size, index_size, at = 4 if _number(table[:1]) else 2, 1 + (_number(table[3:4]) & 1), 8
    while at + id_size < len(table):
        item, count = _number(table[at : at + id_size]), table[at + id_size]
        first, at = at + id_size + 1, at + id_size + 1 + count * index_size
        indices = [_number(table[i : i + index_size]) for i in range(first, at, index_size)]
        yield item, [index & ~(1 << 8 * index_size - 1) for index in indices]  # the top bit means "essential"


def _references(table: memoryview) -> Iterator[tuple[bytes, int, list[int]]]:
    """Each one's kind, the item that it comes from, and those that it points to."""
    size = 4 if _number(table[:1]) else 2
    for kind, body in boxes(table[4:]):
        yield kind, _number(body[:size]), [_number(body[at : at + size]) for at in range(size + 2, len(body), size)]


def _item_types(table: memoryview) -> dict[int, bytes]:
    """XMP is told by its MIME type, and is called "xmp " here."""
    types = {}
    for _, body in boxes(table[8 if _number(table[:1]) else 6 :]):
        end = 8 if _number(body[:1]) > 2 else 6
        is_xmp = b"\0application/rdf+xml" in bytes(body)
        types[_number(body[4:end])] = b"xmp " if is_xmp else bytes(body[end + 2 : end + 6])
    return types


def _extents(table: memoryview) -> Iterator[tuple[int, int, int, int]]:
    """Of each piece of data: its item, whether it lies in the idat box, its offset and its length."""
    fields = io.BytesIO(table)

    def take(size: int) -> int:
        if len(field := fields.read(size)) < size:
            raise UnreadableError("damaged: its table of items is incomplete")
        return int.from_bytes(field, "big")

    version = take(4) >> 24
    offset_size, length_size = divmod(take(1), 16)
    base_size, index_size = divmod(take(1), 16)
    id_size = 2 if version < 2 else 4
    for _ in range(take(id_size)):
        item, method, _, base = take(id_size), take(2 if version else 0) & 15, take(2), take(base_size)
        pieces = take(2)
        for _ in range(pieces if offset_size or length_size else 1):
            take(index_size if version else 0)
            yield item, method, base + take(offset_size), take(length_size)


def _item_data(data: bytes, meta: memoryview, items: Collection[int]) -> dict[int, bytes]:
    found, places = {each: bytearray() for each in items}, (memoryview(data), find_box(meta, b"idat"))
    for item, method, offset, length in _extents(find_box(meta, b"iloc")):
        if item in found and method < len(places):
            found[item] += places[method][offset : offset + length if length else None]
            if len(found[item]) > len(data):
                raise UnreadableError("damaged: a part of it claims to be larger than the file")
    return {item: bytes(each) for item, each in found.items()}


def _coded_items(primary: int, types: dict[int, bytes], inputs: dict[int, list[int]]) -> list[int]:
    items = [primary]
    for _ in range(_MOST_DERIVATIONS):
        kind = types.get(items[0])
        if kind in _DERIVED and inputs.get(items[0]):
            items = inputs[items[0]][: 1 if kind == b"tmap" else None]  # Its second input is the gain map.
    return items[:: -(-len(items) // _MOST_TILES)]


def _count_frames(movie: memoryview) -> int:
    for kind in (b"trak", b"mdia", b"minf", b"stbl", b"stsz"):
        movie = find_box(movie, kind)
    return max(1, _number(movie[8:12]))


def primary_item(data: bytes) -> PrimaryItem:
    top_level = dict(boxes(data))
    meta = top_level.get(b"meta", memoryview(b""))[4:]
    if not (pointer := find_box(meta, b"pitm")):
        is_video = b"moov" in top_level
        raise UnreadableError(VIDEO if is_video else "damaged or cut off: it names no main picture")
    primary, references = _number(pointer[4:]), list(_references(find_box(meta, b"iref")))
    container, types = find_box(meta, b"iprp"), _item_types(find_box(meta, b"iinf"))
    listed = [(kind, bytes(body)) for kind, body in boxes(find_box(container, b"ipco"))]
    indices = dict(pair for kind, body in boxes(container) if kind == b"ipma" for pair in _associations(body))

    def properties(item: int) -> tuple[tuple[bytes, bytes], ...]:
        if any(index > len(listed) for index in indices.get(item, [])):
            raise UnreadableError("damaged: its main picture has a property that the file lacks")
        return tuple(listed[index - 1] for index in indices.get(item, []) if index)

    def coded_item(item: int) -> CodedItem:
        own = dict(properties(item))
        return CodedItem(types.get(item, b""), own.get(b"av1C") or own.get(b"hvcC", b""), contents[item])

    coded = _coded_items(primary, types, {item: targets for kind, item, targets in references if kind == b"dimg"})
    notes = {
        types.get(item): item for kind, item, targets in references[::-1] if kind == b"cdsc" and primary in targets
    }
    contents = _item_data(data, meta, [*coded, *notes.values()])
    serving = {each for kind, item, targets in references for each in (targets if kind == b"dimg" else [item])}
    return PrimaryItem(
        tuple(map(coded_item, coded)),
        properties(primary),
        bare_exif(contents[notes[b"Exif"]]) if b"Exif" in notes else None,
        contents[notes[b"xmp "]] if b"xmp " in notes else None,
        any(kind == b"prem" for kind, _, _ in references),
        tuple(name for kind, name in _EXTRAS.items() if kind in top_level or kind in types.values()),
        sum(kind in (b"av01", b"grid") and item not in (primary, *serving) for item, kind in types.items()),
        _count_frames(top_level.get(b"moov", memoryview(b""))),
    )
