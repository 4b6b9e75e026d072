"""The items that the boxes of a HEIF or AVIF file describe."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import UnreadableError
from ...picture.boxes import boxes, find_box
from ...picture.geometry import Box, upright
from ...picture.metadata import colour_code
from ..refusals import VIDEO


@dataclass(frozen=True)
class PrimaryItem:
    coded_items: tuple[int, ...]  # itself, or the tiles of its grid
    properties: tuple[tuple[bytes, bytes], ...]
    is_premultiplied: bool
    extras: tuple[str, ...]
    other_pictures: int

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
    entries = [body for _, body in boxes(table[8 if _number(table[:1]) else 6 :]) if len(body) >= 12]
    ends = [8 if body[0] > 2 else 6 for body in entries]
    return {_number(body[4:end]): bytes(body[end + 2 : end + 6]) for body, end in zip(entries, ends, strict=True)}


def primary_item(data: bytes) -> PrimaryItem:
    top_level = dict(boxes(data))
    meta = top_level.get(b"meta", memoryview(b""))[4:]
    if not (pointer := find_box(meta, b"pitm")):
        is_video = b"moov" in top_level
        raise UnreadableError(VIDEO if is_video else "damaged or cut off: it names no main picture")
    primary, references = _number(pointer[4:]), list(_references(find_box(meta, b"iref")))
    parts = next((targets for kind, item, targets in references if (kind, item) == (b"dimg", primary)), [primary])
    container = find_box(meta, b"iprp")
    listed = [(kind, bytes(body)) for kind, body in boxes(find_box(container, b"ipco"))]
    indices = dict(pair for kind, body in boxes(container) if kind == b"ipma" for pair in _associations(body))
    if any(index > len(listed) for index in indices.get(primary, [])):
        raise UnreadableError("damaged: its main picture has a property that the file lacks")
    types = _item_types(find_box(meta, b"iinf"))
    serving = {each for kind, item, targets in references for each in (targets if kind == b"dimg" else [item])}
    return PrimaryItem(
        tuple(parts),
        tuple(listed[index - 1] for index in indices.get(primary, []) if index),
        any(kind == b"prem" for kind, _, _ in references),
        ("an HDR gain map",) * (b"tmap" in types.values()) + ("a video clip",) * (b"mpvd" in top_level),
        sum(kind in (b"av01", b"grid") and item not in (primary, *serving) for item, kind in types.items()),
    )
