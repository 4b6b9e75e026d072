"""EXIF, read and written entry by entry, so that every value keeps its type."""

import io
import math
import os
import re
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..syntax import TiffDialect, TiffEntry
from .xmp import may_hold_an_image

EXIF, GPS, _INTEROPERABILITY = 34665, 34853, 40965
MAKER_NOTE, _USER_COMMENT = 37500, 37510
_LINKS = {None: (EXIF, GPS), EXIF: (_INTEROPERABILITY,)}  # the directories that hang from each
_ASCII, _SHORT, _LONG, _LONG8 = 2, 3, 4, 16
_UTF16 = b"UNICODE\0"
# For each type, the bytes of a number and the numbers of a value.
_SIZES = dict.fromkeys((1, 2, 6, 7, 129), (1, 1)) | dict.fromkeys((3, 8), (2, 1)) | dict.fromkeys((5, 10), (4, 2))
_SIZES |= dict.fromkeys((4, 9, 11, 13), (4, 1)) | dict.fromkeys((12, 16, 17, 18), (8, 1))
_MOST_BYTES = 2**24  # in a directory
# Entries that hold an image or point to one: strips, tiles, further directories, a JPEG, XMP, Photoshop's and DNG's.
_PREVIEWS = (MAKER_NOTE, 273, 279, 324, 325, 330, 513, 514, 700, 33723, 34377, 37724, 50740)
_WINDOWS_TEXTS = range(40091, 40096)
_LONGEST_SETTING = 256  # bytes; any longer value that is no text may be an image
# These makers count a note's offsets from the note itself. The others count them from the start of the EXIF.
_MOVABLE_NOTES = (b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM\0", b"FUJIFILM", b"Apple iOS\0", b"PENTAX \0")

Directory = dict[int, Any]  # an `Entry`, or a further directory, by its code

_ORIENTATION, _RESOLUTION, _RESOLUTION_UNIT = 274, (282, 283), 296


class Entry(NamedTuple):
    kind: int
    length: int  # in values
    data: bytes  # little-endian
    pinned_at: int | None = None  # for a maker note that is corrupt anywhere else


def _swapped(code: int, kind: int, data: bytes) -> bytes:
    """Return an entry's data in the other byte order."""
    if code == _USER_COMMENT and data.startswith(_UTF16) and len(data) % 2 == 0:
        return _UTF16 + np.frombuffer(data[len(_UTF16) :], "u2").byteswap().tobytes()
    return np.frombuffer(data, f"u{_SIZES[kind][0]}").byteswap().tobytes()


def read_directory(
    dialect: TiffDialect, file: BinaryIO, at: int, codes: tuple[int, ...] | None = None, own: int | None = None
) -> Directory:
    """Read the directory at that offset with its values, or only its `codes`. Damaged entries are left out."""
    end, room, directory = file.seek(0, os.SEEK_END), _MOST_BYTES, Directory()
    for code, kind, length, data in dialect.directory(file, at).entries:
        if kind not in _SIZES or (codes is not None and code not in codes):
            continue
        size, place = length * _SIZES[kind][0] * _SIZES[kind][1], None
        if size > len(data):
            place = dialect.number(data)
            if not 8 <= place <= end - size or size > room:
                continue
            file.seek(place)
            data, room = file.read(size), room - size
        data = data[:size] if dialect.order == "<" else _swapped(code, kind, data[:size])
        if code not in _LINKS.get(own, ()):
            is_pinned = code == MAKER_NOTE and not data.startswith(_MOVABLE_NOTES)
            directory[code] = Entry(kind, length, data, place if is_pinned else None)
        elif linked := read_directory(dialect, file, int.from_bytes(data, "little"), own=code):
            directory[code] = linked
    return directory


def link_entry(dialect: TiffDialect, code: int, at: int) -> bytes:
    """Return the entry that leads to a directory."""
    return dialect.entry.pack(code, _LONG8 if dialect.is_big else _LONG, 1, dialect.offset.pack(at))


def write_directory(dialect: TiffDialect, directory: Directory, at: int) -> bytes:
    """Return a directory and its values, for that even offset. What is pinned is only pointed to."""
    counter, entry, offset = dialect.counter, dialect.entry, dialect.offset
    table, values = b"", b""
    start = at + counter.size + len(directory) * entry.size + offset.size
    for code, each in sorted(directory.items()):
        values += bytes(len(values) % 2)
        place = start + len(values)
        if isinstance(each, dict):
            table += link_entry(dialect, code, place)
            values += write_directory(dialect, each, place)
            continue
        data = each.data if dialect.order == "<" else _swapped(code, each.kind, each.data)
        if len(data) > offset.size:
            values += b"" if each.pinned_at else data
            data = offset.pack(each.pinned_at or place)
        table += entry.pack(code, each.kind, each.length, data)
    return counter.pack(len(directory)) + table + bytes(offset.size) + values


def _dialect(exif: bytes) -> TiffDialect:
    return TiffDialect(TiffDialect.of(exif).order)


def pinned_note(directory: Directory) -> tuple[int, bytes]:
    """Return where the maker note must lie, and its bytes; or zero and none."""
    note = directory.get(EXIF, {}).get(MAKER_NOTE)
    return (note.pinned_at, note.data) if note and note.pinned_at else (0, b"")


def from_exif(exif: bytes | None, codes: tuple[int, ...] | None = None) -> Directory:
    if not exif or len(exif) < 8:
        return {}
    dialect = _dialect(exif)
    return read_directory(dialect, io.BytesIO(exif), dialect.first_offset(exif), codes)


def as_exif(directory: Directory, order: str) -> bytes:
    """Write a block of EXIF, in which a pinned maker note lies where it did, and the directories follow it."""
    at, note = pinned_note(directory)
    start = max(8, at + len(note) + (at + len(note)) % 2)
    header = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(f"{order}I", start)
    return (header.ljust(at, b"\0") + note).ljust(start, b"\0") + write_directory(TiffDialect(order), directory, start)


def _may_be_a_preview(code: int, entry: Entry) -> bool:
    is_text = entry.kind == _ASCII or code == _USER_COMMENT or code in _WINDOWS_TEXTS
    if code in _PREVIEWS or (len(entry.data) > _LONGEST_SETTING and not is_text):
        return True
    return may_hold_an_image(entry.data.replace(b"\0", b"").decode("latin-1"))


def _without_previews(directory: Directory) -> Directory:
    return {
        code: _without_previews(each) if isinstance(each, dict) else each
        for code, each in directory.items()
        if isinstance(each, dict) or not _may_be_a_preview(code, each)
    }


def without_previews(exif: bytes) -> bytes:
    """Write EXIF afresh from its settings and texts, so that no byte of a thumbnail or a maker note remains."""
    return as_exif(_without_previews(from_exif(exif)), _dialect(exif).order)


def bare_exif(data: bytes | None) -> bytes | None:
    """Return EXIF from its TIFF header on, without the prefix that a format puts before that."""
    header = re.search(rb"II\*\0|MM\0\*", (data or b"")[:32])
    return data[header.start() :] if data and header else None


def _first_numbers(exif: bytes | None, codes: tuple[int, ...]) -> dict[int, float]:
    """Return the first value of each of these tags that holds unsigned numbers or ratios."""
    numbers = {}
    for code, entry in from_exif(exif, codes).items():
        size, parts = _SIZES[entry.kind]
        value, divisor = (int.from_bytes(entry.data[at : at + size], "little") for at in (0, size))
        if entry.length and (parts == 1 or divisor):
            numbers[code] = value if parts == 1 else value / divisor
    return numbers


def exif_dpi(exif: bytes) -> tuple[float, float] | None:
    numbers = _first_numbers(exif, (*_RESOLUTION, _RESOLUTION_UNIT))
    per_inch = {2: 1, 3: 2.54}.get(int(numbers.get(_RESOLUTION_UNIT, 2)), math.nan)
    across, down = map(numbers.get, _RESOLUTION)
    return None if across is None or down is None else (per_inch * across, per_inch * down)


def exif_orientation(exif: bytes | None) -> int:
    value = int(_first_numbers(exif, (_ORIENTATION,)).get(_ORIENTATION, 1))
    return value if 1 <= value <= 8 else 1


def with_orientation(exif: bytes | None, orientation: int) -> bytes:
    """Return EXIF with that orientation, and no link to its thumbnail, which would now lie otherwise.

    No value moves, since a maker note may depend on its place.
    """
    exif = exif or b"II*\0\x08" + bytes(9)
    dialect = _dialect(exif)
    entries, end = dialect.directory(io.BytesIO(exif), at := dialect.first_offset(exif))
    new = TiffEntry(_ORIENTATION, _SHORT, 1, struct.pack(f"{dialect.order}H2x", orientation))
    edited = sorted([new, *(each for each in entries if each.code != _ORIENTATION)], key=lambda each: each.code)
    table = dialect.counter.pack(len(edited)) + b"".join(dialect.entry.pack(*each) for each in edited) + bytes(4)
    if not end or len(edited) > len(entries):  # It does not fit where the old directory is.
        at = max(8, len(exif) + len(exif) % 2)
    return (
        exif[:4].ljust(4, b"\0")
        + dialect.offset.pack(at)
        + exif[8:at].ljust(at - 8, b"\0")
        + table
        + exif[at + len(table) :]
    )
