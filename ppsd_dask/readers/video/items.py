"""The items that the boxes of a HEIF or AVIF file describe."""

import re
import struct
from dataclasses import dataclass

import numpy as np

from ...errors import UnreadableError
from ...picture.boxes import boxes, find_box
from ...picture.geometry import Box, upright
from ...picture.metadata import bare_exif, colour_code
from ...picture.source import Payload
from ..refusals import VIDEO
from .tables import associations, count_frames, item_data, item_types, number_in, read_references

_DERIVED = (b"grid", b"iden", b"iovl", b"tmap")
_EXTRAS = {b"tmap": Payload("an HDR gain map"), b"mpvd": Payload("a video clip")}
_ALPHA = re.compile(rb"auxiliary:alpha|hevc:2015:auxid:1")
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


def _coded_items(primary: int, types: dict[int, bytes], inputs: dict[int, list[int]]) -> list[int]:
    items = [primary]
    for _ in range(_MOST_DERIVATIONS):
        kind = types.get(items[0])
        if kind in _DERIVED and inputs.get(items[0]):
            items = inputs[items[0]][: 1 if kind == b"tmap" else None]  # Its second input is the gain map.
    return items[:: -(-len(items) // _MOST_TILES)]


def primary_item(data: bytes) -> PrimaryItem:
    top_level = dict(boxes(data))
    meta = top_level.get(b"meta", memoryview(b""))[4:]
    if not (pointer := find_box(meta, b"pitm")):
        is_video = b"moov" in top_level
        raise UnreadableError(VIDEO if is_video else "damaged or cut off: it names no main picture")
    primary, references = number_in(pointer[4:]), list(read_references(find_box(meta, b"iref")))
    container, types = find_box(meta, b"iprp"), item_types(find_box(meta, b"iinf"))
    listed = [(kind, bytes(body)) for kind, body in boxes(find_box(container, b"ipco"))]
    indices = dict(pair for kind, body in boxes(container) if kind == b"ipma" for pair in associations(body))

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
    contents = item_data(data, meta, [*coded, *notes.values()])
    serving = {each for kind, item, targets in references for each in (targets if kind == b"dimg" else [item])}
    extras = [name for kind, name in _EXTRAS.items() if kind in top_level or kind in types.values()]
    auxiliaries = (dict(properties(item)).get(b"auxC", b"") for kind, item, _ in references if kind == b"auxl")
    if any(each and not _ALPHA.search(each) for each in auxiliaries):
        extras.append(Payload("a depth map or another auxiliary picture"))
    return PrimaryItem(
        tuple(map(coded_item, coded)),
        properties(primary),
        bare_exif(contents[notes[b"Exif"]]) if b"Exif" in notes else None,
        contents[notes[b"xmp "]] if b"xmp " in notes else None,
        any(kind == b"prem" for kind, _, _ in references),
        tuple(extras),
        sum(kind in (b"av01", b"grid") and item not in (primary, *serving) for item, kind in types.items()),
        count_frames(top_level.get(b"moov", memoryview(b""))),
    )
