"""The tables in the boxes of a HEIF or AVIF file (ISO 14496-12)."""

import io
from collections.abc import Collection, Iterator

from ...errors import UnreadableError
from ...picture.boxes import boxes, find_box


def number_in(data: memoryview) -> int:
    return int.from_bytes(data, "big")


def associations(table: memoryview) -> Iterator[tuple[int, list[int]]]:
    id_size, index_size, at = 4 if number_in(table[:1]) else 2, 1 + (number_in(table[3:4]) & 1), 8
    while at + id_size < len(table):
        item, count = number_in(table[at : at + id_size]), table[at + id_size]
        first, at = at + id_size + 1, at + id_size + 1 + count * index_size
        indices = [number_in(table[i : i + index_size]) for i in range(first, at, index_size)]
        yield item, [index & ~(1 << 8 * index_size - 1) for index in indices]  # the top bit means "essential"


def read_references(table: memoryview) -> Iterator[tuple[bytes, int, list[int]]]:
    """Each one's kind, the item that it comes from, and those that it points to."""
    size = 4 if number_in(table[:1]) else 2
    for kind, body in boxes(table[4:]):
        yield kind, number_in(body[:size]), [number_in(body[at : at + size]) for at in range(size + 2, len(body), size)]


def item_types(table: memoryview) -> dict[int, bytes]:
    """XMP is told by its MIME type, and is called "xmp " here."""
    types = {}
    for _, body in boxes(table[8 if number_in(table[:1]) else 6 :]):
        end = 8 if number_in(body[:1]) > 2 else 6
        is_xmp = b"\0application/rdf+xml" in bytes(body)
        types[number_in(body[4:end])] = b"xmp " if is_xmp else bytes(body[end + 2 : end + 6])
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


def item_data(data: bytes, meta: memoryview, items: Collection[int]) -> dict[int, bytes]:
    found, places = {each: bytearray() for each in items}, (memoryview(data), find_box(meta, b"idat"))
    for item, method, offset, length in _extents(find_box(meta, b"iloc")):
        if item in found and method < len(places):
            found[item] += places[method][offset : offset + length if length else None]
            if len(found[item]) > len(data):
                raise UnreadableError("damaged: a part of it claims to be larger than the file")
    return {item: bytes(each) for item, each in found.items()}


def count_frames(movie: memoryview) -> int:
    for kind in (b"trak", b"mdia", b"minf", b"stbl", b"stsz"):
        movie = find_box(movie, kind)
    return max(1, number_in(movie[8:12]))
