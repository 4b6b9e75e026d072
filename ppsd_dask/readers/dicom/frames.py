"""Where a file's frames lie, so that a task can fetch its own without reading any attributes."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from pydicom import encaps

from ...errors import CUT_OFF, UnreadableError
from ...picture.limits import Limits
from ...storage import Location, NamedBytes, name_of, open_binary, read_ranges, size_of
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


def _frame_bits(header: Header) -> int:
    samples = 2 if header.dataset.PhotometricInterpretation.endswith("_422") else header.number("SamplesPerPixel")
    return header.number("Rows") * header.number("Columns") * samples * header.number("BitsAllocated")


def _pixels_start(header: Header) -> int:
    """An explicit type is followed by a length of its own."""
    return header.end + (12 if header.element[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN") else 8)


def in_whole_bytes(header: Header, limits: Limits) -> Header:
    """Return a header whose frames can be cut out by byte ranges.

    Frames of single bits need not start on a byte, and big-endian words swap bytes across frames. Such pixels are
    rewritten in memory, one byte to a sample.
    """
    allocated, is_swapped = header.number("BitsAllocated"), header.element[:6] == b"\x7f\xe0\0\x10OW"
    if header.syntax.is_encapsulated or not (allocated == 1 or (allocated == 8 and is_swapped)):
        return header
    count = header.frames * _frame_bits(header) // allocated
    limits.check_whole((header.frames * header.frame_shape[0], header.frame_shape[1]), 3)
    with open_binary(header.location) as file:
        data = _read_at(file, _pixels_start(header), 2 * -(-count * allocated // 16))
    if is_swapped:
        data = np.frombuffer(data, "u2", len(data) // 2).byteswap().tobytes()
    if allocated == 1:
        data = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little").tobytes()
        header.dataset.HighBit = 0
    header.dataset.BitsAllocated = 8
    location = NamedBytes.of(bytes(_pixels_start(header) - header.end) + data, name_of(header.location))
    return dataclasses.replace(header, location=location, end=0)


def frame_bounds(header: Header) -> np.ndarray:
    """The offset of each frame, and the end of the last."""
    if not header.pixel_keyword:
        raise UnreadableError(CUT_OFF)
    with open_binary(header.location) as file:
        size, length = size_of(file), _frame_bits(header) // 8
        file.seek(_pixels_start(header))
        if header.syntax.is_encapsulated:
            bounds = _encapsulated(file, header)
        elif header.frames * length <= size:
            bounds = file.tell() + np.arange(header.frames + 1, dtype=np.int64) * length
        else:
            raise UnreadableError(CUT_OFF)
    if bounds[-1] > size:
        raise UnreadableError(CUT_OFF)
    return bounds
