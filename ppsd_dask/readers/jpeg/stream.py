"""JPEG's marker segments: the frame, tables and metadata, and a clean copy of the stream for libjpeg."""

import re
import struct
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError
from ...picture.metadata import Metadata, bare_exif

_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")
_START, _END, _SCAN, _TABLES = 0xD8, 0xD9, 0xDA, 0xDB
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_CODING = {0xC4, 0xCC, 0xDD, _TABLES, _SCAN} | _FRAMES
_MOST_SCANS = 500  # each costs a pass over the picture, and real files have a dozen
_ZIGZAG = sorted(range(64), key=lambda i: (i // 8 + i % 8, i // 8 if (i // 8 + i % 8) % 2 else i % 8))
_XMP = b"http://ns.adobe.com/xap/1.0/\0"


@dataclass
class Component:
    identifier: int
    down: int  # sampling factors
    across: int
    table: int
    steps: np.ndarray | None = None  # the table as it stood at the component's first scan


@dataclass
class JpegStream:
    frame: int = 0  # the SOF marker
    bits: int = 8
    shape: tuple[int, int] = (0, 0)
    components: list[Component] = field(default_factory=list)
    segments: list[tuple[int, bytes]] = field(default_factory=list)  # APPn
    coded: bytes = b""  # all that decoding needs
    header: bytes = b""  # its start, up to the first scan's data
    frame_at: int = 0  # where the frame's segment lies in both
    scans: int = 0
    is_closed: bool = False  # by an end marker
    length: int = 0

    @property
    def is_progressive(self) -> bool:
        return self.frame & 3 == 2

    @property
    def is_lossless(self) -> bool:
        return self.frame & 3 == 3

    @property
    def is_arithmetic(self) -> bool:
        return self.frame > 0xC8

    @property
    def factors(self) -> tuple[tuple[Any, Any], ...]:
        """Pixels per sample of each component."""
        down, across = (max(each.down for each in self.components), max(each.across for each in self.components))
        ratios = [(Fraction(down, each.down), Fraction(across, each.across)) for each in self.components]
        return tuple((int(y), int(x)) if y.denominator == x.denominator == 1 else (y, x) for y, x in ratios)

    @property
    def blocks(self) -> list[tuple[int, int]]:
        return [(-(-self.shape[0] // (8 * y)), -(-self.shape[1] // (8 * x))) for y, x in self.factors]

    @property
    def steps(self) -> tuple[np.ndarray, ...]:
        """On the scale 0..255."""
        tables = [each.steps for each in self.components if each.steps is not None]
        if len(tables) < len(self.components):
            raise UnreadableError(CUT_OFF if not self.is_closed else "damaged: a component has no scan or no table")
        return tuple(np.maximum(table, 1) / np.float32(2 ** (self.bits - 8)) for table in tables)

    def find(self, marker: int, prefix: bytes) -> list[bytes]:
        return [data[len(prefix) :] for code, data in self.segments if code == marker and data.startswith(prefix)]

    @property
    def adobe_transform(self) -> int | None:
        return next((data[6] for data in self.find(0xEE, b"Adobe") if len(data) > 6), None)

    @property
    def metadata(self) -> Metadata:
        parts = sorted(self.find(0xE2, b"ICC_PROFILE\0"), key=lambda part: part[:1])
        dpi = None
        for jfif in self.find(0xE0, b"JFIF\0"):
            unit, across, down = struct.unpack(">BHH", jfif[2:7].ljust(5, b"\0"))
            if unit in (1, 2) and across and down:
                dpi = (across * 2.54, down * 2.54) if unit == 2 else (across, down)
        exif, xmp = (next(iter(self.find(0xE1, prefix)), None) for prefix in (b"Exif\0", _XMP))
        return Metadata(b"".join(part[2:] for part in parts) or None, bare_exif(exif), xmp, dpi)


def _read_frame(stream: JpegStream, marker: int, body: bytes) -> None:
    if stream.frame or marker & 4:
        raise UnreadableError("it has several frames: hierarchical JPEG is not supported")
    stream.frame = marker
    stream.bits, height, width, count = struct.unpack_from(">BHHB", body)
    stream.shape = height, width
    rows = [body[at : at + 3] for at in range(6, 6 + 3 * count, 3)]
    stream.components = [Component(name, factors & 15, factors >> 4, table) for name, factors, table in rows]
    is_valid = all(1 <= each.down <= 4 and 1 <= each.across <= 4 for each in stream.components)
    if not (
        is_valid and 1 <= count <= 4 and (stream.bits in (8, 12) or (stream.is_lossless and 2 <= stream.bits <= 16))
    ):
        raise UnreadableError("damaged: its frame header is invalid")


def _read_tables(body: bytes, tables: dict[int, np.ndarray]) -> None:
    while body:
        width = 2 if body[0] >> 4 else 1
        steps = np.empty(64, np.float32)
        steps[_ZIGZAG] = np.frombuffer(body, f">u{width}", 64, 1)
        tables[body[0] & 15], body = steps.reshape(8, 8), body[1 + 64 * width :]


def _note_scan(stream: JpegStream, body: bytes, tables: dict[int, np.ndarray]) -> None:
    stream.scans += 1
    if stream.scans > _MOST_SCANS:
        raise UnreadableError(f"it has more than {_MOST_SCANS} scans")
    for component in stream.components:
        is_in_scan = body[0] == len(stream.components) or component.identifier in body[1 : 1 + 2 * body[0] : 2]
        if component.steps is None and is_in_scan:
            component.steps = tables.get(component.table)


def parse(data: bytes) -> JpegStream:
    """Read up to the first end marker. Junk between segments is skipped, as decoders do."""
    stream, view = JpegStream(), memoryview(data)
    tables: dict[int, np.ndarray] = {}
    coded: list[Any] = [b"\xff\xd8"]
    at = 2
    while found := _MARKER.search(data, at):
        marker, at = data[found.end() - 1], found.end()
        if marker == _END:
            stream.is_closed = True
            break
        if marker in (_START, 0x01):
            continue
        end = at + max(2, int.from_bytes(data[at : at + 2], "big"))
        if end > len(data):
            raise UnreadableError(CUT_OFF)
        body = data[at + 2 : end]
        if marker in _FRAMES:
            _read_frame(stream, marker, body)
            stream.frame_at = sum(map(len, coded))
        elif marker == _TABLES:
            _read_tables(body, tables)
        elif marker == _SCAN:
            _note_scan(stream, body, tables)
            stream.header = stream.header or b"".join([*coded, view[found.start() : end]])
            end = following.start() if (following := _MARKER.search(data, end)) else len(data)
        elif 0xE0 <= marker <= 0xEF:
            stream.segments.append((marker, body))
        if marker in _CODING:
            coded.append(view[found.start() : end])
        at = end
    if not (stream.frame and stream.scans):
        raise UnreadableError("damaged: it holds no picture" if stream.is_closed else CUT_OFF)
    stream.coded, stream.length = b"".join([*coded, b"\xff\xd9"]), at
    return stream
