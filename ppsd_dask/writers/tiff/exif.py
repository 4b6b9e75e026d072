"""In TIFF, EXIF is not a block: its texts are tags of the page, and its directories hang from that."""

import os
from collections.abc import Sequence
from typing import Any, BinaryIO

import tifffile

from ...picture.metadata import DESCRIPTIVE_TAGS, NAMING_TAGS
from ...picture.metadata.directories import EXIF, GPS, Dialect, Directory, from_exif, pinned_note
from ...picture.source import Info

_PLAIN_TYPES = range(1, 13)


def _directories(info: Info) -> Directory:
    return from_exif(info.metadata.exif, (EXIF, GPS))


def has_exif(info: Info) -> bool:
    return bool(_directories(info))


def exif_tags(info: Info) -> dict[int, tuple[int, int, Any]]:
    """Their types, counts and values. Each link has a stand-in with the code before its own, as tifffile takes none."""
    entries = from_exif(info.metadata.exif, (*DESCRIPTIVE_TAGS, *NAMING_TAGS))
    tags: dict[int, tuple[int, int, Any]] = {code - 1: (4, 1, 0) for code in _directories(info)}
    return tags | {code: each[:3] for code, each in entries.items() if each.kind in _PLAIN_TYPES and each.length}


def reserve_maker_notes(file: BinaryIO, infos: Sequence[Info]) -> None:
    """Right after the header. Most notes point to their own values by places in the EXIF, which stay the same."""
    start, front = file.tell(), bytearray()
    for info in infos:
        at, note = pinned_note(_directories(info))
        if note:
            front = front or bytearray(info.metadata.exif or b"")  # some values lie beyond a note's stated end
            front = front.ljust(at, b"\0")
            front[at : at + len(note)] = note
    file.write(front[start:] + bytes(len(front) % 2))


def attach_exif(file: BinaryIO, infos: Sequence[Info]) -> None:
    """To the first pages of a finished file. The links take the place of their stand-ins."""
    wanted = [(number, *each) for number, info in enumerate(infos) for each in _directories(info).items()]
    if not wanted:
        return
    file.seek(0)
    with tifffile.TiffFile(file, name="result", is_ome=False) as tiff:
        entries = [tiff.pages[number].aspage().tags[code - 1].offset for number, code, _ in wanted]
        dialect = Dialect("<", tiff.is_bigtiff)
    for entry, (_, code, directory) in zip(entries, wanted, strict=True):
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        at = file.tell()
        file.write(dialect.write(directory, at))
        file.seek(entry)
        file.write(dialect.link(code, at))
