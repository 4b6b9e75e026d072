"""Where a file's frames lie, so that a task can fetch its own without reading any attributes."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from pydicom import encaps

from ...errors import CUT_OFF, UnreadableError
from ...storage import Location, open_binary, read_ranges, size_of
from ..tiff.segments import Segments
from .header import Header

FILE_BITS = 48  # an offset's higher bits number the file, as a level may be spread over several
_ITEM = b"\xfe\xff\x00\xe0"
_FRAME_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0c", b"\xff\x0a")


@dataclass(frozen=True, kw_only=True)
class Frames(Segments):
    files: tuple[Location, ...]
    has_fragments: bool

    def fetch(self, places: Sequence[tuple[int, ...]]) -> list[bytes]:
        spans = [(*divmod(int(self.offsets[each]), 2**FILE_BITS), int(self.lengths[each])) for each in places]
        found = {
            number: iter(
                read_ranges(self.files[number], [(at, length) for file, at, length in spans if file == number])
            )
            for number in {span[0] for span in spans}
        }
        frames = [next(found[number]) for number, _, _ in spans]
        if any(len(data) < length for data, (_, _, length) in zip(frames, spans, strict=True)):
            raise UnreadableError(CUT_OFF)
        return [b"".join(encaps.generate_fragments(each)) for each in frames] if self.has_fragments else frames


def _read_at(file: BinaryIO, offset: int, length: int) -> bytes:
    file.seek(offset)
    return file.read(length)


def _fragments_from(file: BinaryIO, offset: int) -> list[int]:
    """Where each starts, and where the last ends."""
    file.seek(offset)
    starts = encaps.parse_fragments(file)[1]
    if not starts:
        raise UnreadableError(CUT_OFF)
    return [*starts, starts[-1] + 8 + int.from_bytes(_read_at(file, starts[-1] + 4, 4), "little")]


def _encapsulated(file: BinaryIO, header: Header) -> np.ndarray:
    """The frames' bounds. Offset tables are optional, and the basic one overflows in a file of over 4 GB."""
    basic, extended = encaps.parse_basic_offsets(file), header.dataset.get("ExtendedOffsetTable")
    first = file.tell()
    starts = first + np.array(np.frombuffer(extended, "<i8") if extended else basic, np.int64)
    is_in_order = len(starts) == header.frames and starts[0] == first and (np.diff(starts) > 0).all()
    if is_in_order and _read_at(file, int(starts[-1]), 4) == _ITEM:
        return np.append(starts, _fragments_from(file, int(starts[-1]))[-1])
    *fragments, end = _fragments_from(file, first)
    if header.frames == 1:
        fragments = fragments[:1]
    elif len(fragments) > header.frames:
        fragments = [each for each in fragments if _read_at(file, each + 8, 4).startswith(_FRAME_STARTS)]
    if len(fragments) != header.frames:
        raise UnreadableError(f"cut off or damaged: it claims {header.frames} frames, and holds {len(fragments)}")
    return np.array([*fragments, end], np.int64)


def _native_length(header: Header) -> int:
    samples = 2 if header.dataset.PhotometricInterpretation.endswith("_422") else header.number("SamplesPerPixel")
    return header.number("Rows") * header.number("Columns") * samples * header.number("BitsAllocated") // 8


def frame_bounds(header: Header) -> np.ndarray:
    """The offset of each frame, and the end of the last."""
    with open_binary(header.location) as file:
        size, order = size_of(file), "<" if header.syntax.is_little_endian else ">"
        element = _read_at(file, header.end, 8)
        if element[:4] != struct.pack(f"{order}HH", 0x7FE0, 0x0010):
            raise UnreadableError(CUT_OFF)
        if order == ">" and element[4:6] == b"OW" and header.number("BitsAllocated") == 8:
            raise UnreadableError("its bytes are swapped in pairs; undo that, as with: dcmconv +te FILE OUT")
        if element[4:6] in (b"OB", b"OW", b"UN"):  # an explicit type, which the length follows
            file.read(4)
        if header.syntax.is_encapsulated:
            bounds = _encapsulated(file, header)
        elif header.frames * _native_length(header) <= size:
            bounds = file.tell() + np.arange(header.frames + 1, dtype=np.int64) * _native_length(header)
        else:
            raise UnreadableError(CUT_OFF)
    if bounds[-1] > size:
        raise UnreadableError(CUT_OFF)
    return bounds
