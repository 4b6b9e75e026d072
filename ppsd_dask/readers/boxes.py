"""The box structure that JP2, HEIF and AVIF files share, and the HEIF items that it describes."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import CUT_OFF, UnreadableError
from ..picture.geometry import upright


def boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    view, at = memoryview(data), 0
    while at + 8 <= len(view):
        size, kind = struct.unpack_from(">I4s", view, at)
        header = 16 if size == 1 else 8
        size = struct.unpack_from(">Q", view, at + 8)[0] if size == 1 else size or len(view) - at
        if size < header or at + size > len(view):
            if kind in (b"mdat", b"meta", b"jp2c", b"jp2h"):
                raise UnreadableError(CUT_OFF)
            return  # trailing bytes
        yield kind, view[at + header : at + size]
        at += size


def find_box(data: bytes | memoryview, kind: bytes) -> memoryview:
    return next((body for name, body in boxes(data) if name == kind), memoryview(b""))


@dataclass(frozen=True)
class PrimaryItem:
    coded_items: tuple[int, ...]  # itself, or the tiles of its grid
    properties: tuple[tuple[bytes, bytes], ...]

    def _find(self, kind: bytes, prefix: bytes = b"") -> bytes | None:
        return next((body for name, body in self.properties if name == kind and body.startswith(prefix)), None)

    @property
    def shape(self) -> tuple[int, int]:
        if not (size := self._find(b"ispe")):
            raise UnreadableError("damaged: its main picture has no size")
        width, height = struct.unpack_from(">II", size, 4)
        return height, width

    @property
    def colour_codes(self) -> tuple[int, int, int] | None:
        """Primaries, transfer function and matrix."""
        codes = self._find(b"colr", b"nclx")
        return struct.unpack_from(">HHH", codes, 4) if codes else None

    @property
    def cicp(self) -> tuple[int, int] | None:
        """None for sRGB and for unspecified colours, which need no tag."""
        primaries, transfer, _ = self.colour_codes or (2, 2, 2)
        if (primaries in (1, 2) and transfer in (2, 13)) or max(primaries, transfer) > 255:
            return None
        return 1 if primaries == 2 else primaries, 13 if transfer == 2 else transfer

    @property
    def orientation(self) -> int:
        """The EXIF orientation that equals its rotations and mirrorings."""
        turned = marked = np.arange(4).reshape(2, 2)
        for name, body in self.properties:
            if name == b"irot":
                turned = np.rot90(turned, body[0] & 3)
            elif name == b"imir":
                turned = np.flip(turned, body[0] & 1)
        return next(each for each in range(1, 9) if np.array_equal(upright(marked, each), turned))


def _associations(table: memoryview) -> Iterator[tuple[int, list[int]]]:
    id_size, index_size, at = 4 if table[0] else 2, 1 + (table[3] & 1), 8
    while at < len(table):
        item, count = int.from_bytes(table[at : at + id_size], "big"), table[at + id_size]
        first, at = at + id_size + 1, at + id_size + 1 + count * index_size
        indices = [int.from_bytes(table[i : i + index_size], "big") for i in range(first, at, index_size)]
        yield item, [index & ~(1 << 8 * index_size - 1) for index in indices]  # the top bit means "essential"


def primary_item(data: bytes) -> PrimaryItem:
    meta = dict(boxes(data)).get(b"meta", memoryview(b""))[4:]
    if not (pointer := find_box(meta, b"pitm")):
        raise UnreadableError("damaged or cut off: it names no main picture")
    primary = int.from_bytes(pointer[4:], "big")
    items, references = (primary,), find_box(meta, b"iref")
    for kind, body in boxes(references[4:]):
        layout = ">u4" if references[0] else ">u2"
        size = np.dtype(layout).itemsize
        if kind == b"dimg" and int.from_bytes(body[:size], "big") == primary:
            items = tuple(np.frombuffer(body[size + 2 :], layout).tolist())
    container = find_box(meta, b"iprp")
    listed = [(kind, bytes(body)) for kind, body in boxes(find_box(container, b"ipco"))]
    indices = dict(pair for kind, body in boxes(container) if kind == b"ipma" for pair in _associations(body))
    return PrimaryItem(items, tuple(listed[index - 1] for index in indices.get(primary, []) if index))
