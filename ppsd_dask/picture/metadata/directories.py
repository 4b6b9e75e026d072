"""TIFF's directories, of which EXIF is made. They are copied entry by entry, so that every value keeps its type."""

import io
import os
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..xmp import may_hold_a_picture

EXIF, GPS, _INTEROPERABILITY = 34665, 34853, 40965
MAKER_NOTE, _USER_COMMENT = 37500, 37510
_LINKS = {None: (EXIF, GPS), EXIF: (_INTEROPERABILITY,)}  # the directories that hang from each
_ASCII, _LONG, _LONG8 = 2, 4, 16
_UTF16 = b"UNICODE\0"
# For each type, the bytes of a number and the numbers of a value.
_SIZES = dict.fromkeys((1, 2, 6, 7, 129), (1, 1)) | dict.fromkeys((3, 8), (2, 1)) | dict.fromkeys((5, 10), (4, 2))
_SIZES |= dict.fromkeys((4, 9, 11, 13), (4, 1)) | dict.fromkeys((12, 16, 17, 18), (8, 1))
_MOST_ENTRIES, _MOST_BYTES = 1000, 2**24  # in a directory
# Entries that hold a picture or point to one: strips, tiles, further directories, a JPEG, XMP, Photoshop's and DNG's.
_PREVIEWS = (MAKER_NOTE, 273, 279, 324, 325, 330, 513, 514, 700, 33723, 34377, 37724, 50740)
_WINDOWS_TEXTS = range(40091, 40096)
_LONGEST_SETTING = 256  # bytes; any longer value that is no text may be a picture
# These makers count a note's offsets from the note itself. The others count them from the start of the EXIF.
_MOVABLE_NOTES = (b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM\0", b"FUJIFILM", b"Apple iOS\0", b"PENTAX \0")


class Entry(NamedTuple):
    kind: int
    length: int  # in values
    data: bytes  # little-endian
    pinned_at: int | None = None  # for a maker note that is corrupt anywhere else


Directory = dict[int, Any]  # an `Entry`, or a further directory, by its code


def _swapped(code: int, kind: int, data: bytes) -> bytes:
    """In the other byte order."""
    if code == _USER_COMMENT and data.startswith(_UTF16) and len(data) % 2 == 0:
        return _UTF16 + np.frombuffer(data[len(_UTF16) :], "u2").byteswap().tobytes()
    return np.frombuffer(data, f"u{_SIZES[kind][0]}").byteswap().tobytes()


class Dialect(NamedTuple):
    order: str = "<"
    is_big: bool = False

    @property
    def _parts(self) -> tuple[struct.Struct, struct.Struct, struct.Struct]:
        """A directory's count, an entry, and an offset."""
        count, entry, offset = ("Q", "HHQ8s", "Q") if self.is_big else ("H", "HHI4s", "I")
        return struct.Struct(self.order + count), struct.Struct(self.order + entry), struct.Struct(self.order + offset)

    def read(self, file: BinaryIO, at: int, codes: tuple[int, ...] | None = None, own: int | None = None) -> Directory:
        """The directory at that place, or only its `codes`. Damaged entries are left out one by one."""
        count, entry, offset = self._parts
        end, room, directory = file.seek(0, os.SEEK_END), _MOST_BYTES, Directory()
        if not 8 <= at <= end - count.size:
            return {}
        file.seek(at)
        table = file.read(min(count.unpack(file.read(count.size))[0], _MOST_ENTRIES) * entry.size)
        for code, kind, length, data in entry.iter_unpack(table[: len(table) - len(table) % entry.size]):
            if kind not in _SIZES or (codes is not None and code not in codes):
                continue
            size, place = length * _SIZES[kind][0] * _SIZES[kind][1], None
            if size > offset.size:
                (place,) = offset.unpack(data)
                if not 8 <= place <= end - size or size > room:
                    continue
                file.seek(place)
                data, room = file.read(size), room - size
            data = data[:size] if self.order == "<" else _swapped(code, kind, data[:size])
            if code not in _LINKS.get(own, ()):
                is_pinned = code == MAKER_NOTE and not data.startswith(_MOVABLE_NOTES)
                directory[code] = Entry(kind, length, data, place if is_pinned else None)
            elif linked := self.read(file, int.from_bytes(data, "little"), own=code):
                directory[code] = linked
        return directory

    def link(self, code: int, at: int) -> bytes:
        """The entry that leads to a directory."""
        _, entry, offset = self._parts
        return entry.pack(code, _LONG8 if self.is_big else _LONG, 1, offset.pack(at))

    def write(self, directory: Directory, at: int) -> bytes:
        """For that even place. What is pinned is only pointed to."""
        count, entry, offset = self._parts
        table, values = b"", b""
        start = at + count.size + len(directory) * entry.size + offset.size
        for code, each in sorted(directory.items()):
            values += bytes(len(values) % 2)
            place = start + len(values)
            if isinstance(each, dict):
                table += self.link(code, place)
                values += self.write(each, place)
                continue
            data = each.data if self.order == "<" else _swapped(code, each.kind, each.data)
            if len(data) > offset.size:
                values += b"" if each.pinned_at else data
                data = offset.pack(each.pinned_at or place)
            table += entry.pack(code, each.kind, each.length, data)
        return count.pack(len(directory)) + table + bytes(offset.size) + values


def pinned_note(directory: Directory) -> tuple[int, bytes]:
    """Where the maker note must lie, and its bytes; or zero and none."""
    note = directory.get(EXIF, {}).get(MAKER_NOTE)
    return (note.pinned_at, note.data) if note and note.pinned_at else (0, b"")


def from_exif(exif: bytes | None, codes: tuple[int, ...] | None = None) -> Directory:
    if not exif or len(exif) < 8:
        return {}
    order = "<" if exif[:2] == b"II" else ">"
    return Dialect(order).read(io.BytesIO(exif), struct.unpack_from(f"{order}I", exif, 4)[0], codes)


def as_exif(directory: Directory, order: str) -> bytes:
    """A pinned maker note lies where it did, and the directories follow it."""
    at, note = pinned_note(directory)
    start = max(8, at + len(note) + (at + len(note)) % 2)
    header = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(f"{order}I", start)
    return (header.ljust(at, b"\0") + note).ljust(start, b"\0") + Dialect(order).write(directory, start)


def _may_be_a_preview(code: int, entry: Entry) -> bool:
    is_text = entry.kind == _ASCII or code == _USER_COMMENT or code in _WINDOWS_TEXTS
    if code in _PREVIEWS or (len(entry.data) > _LONGEST_SETTING and not is_text):
        return True
    return may_hold_a_picture(entry.data.replace(b"\0", b"").decode("latin-1"))


def _without_previews(directory: Directory) -> Directory:
    return {
        code: _without_previews(each) if isinstance(each, dict) else each
        for code, each in directory.items()
        if isinstance(each, dict) or not _may_be_a_preview(code, each)
    }


def without_previews(exif: bytes) -> bytes:
    """Write EXIF afresh from its settings and texts, so that no byte of a thumbnail or a maker note remains."""
    return as_exif(_without_previews(from_exif(exif)), "<" if exif[:2] == b"II" else ">")
