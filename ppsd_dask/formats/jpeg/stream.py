"""A JPEG's frame and tables, and a clean copy of its stream for libjpeg."""

import re
import struct
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError
from ...picture.syntax import (
    JPEG_END,
    JPEG_FRAMES,
    JPEG_LS_FRAME,
    JPEG_SCAN,
    JPEG_TABLES,
    jpeg_segment,
    jpeg_segments,
    next_jpeg_marker,
)

_RESTART_INTERVAL, _HEIGHT = 0xDD, 0xDC  # the second is called DNL
_CODING = {0xC4, 0xCC, _RESTART_INTERVAL, JPEG_TABLES} | JPEG_FRAMES
_MOST_SCANS = 500  # each costs a pass over the image, and real files have a dozen
_ZIGZAG = sorted(range(64), key=lambda i: (i // 8 + i % 8, i // 8 if (i // 8 + i % 8) % 2 else i % 8))


class CutOffError(UnreadableError):
    """What came before the cut may be salvaged."""


@dataclass
class Component:
    identifier: int
    down: int  # sampling factors
    across: int
    table: int
    steps: np.ndarray | None = None  # the table as it stood at the component's first scan
    # The coefficients whose last bit is in a scan that has begun, and in one that a marker has ended.
    begun: np.ndarray = field(default_factory=lambda: np.zeros(64, bool))
    finished: np.ndarray = field(default_factory=lambda: np.zeros(64, bool))


@dataclass
class JpegStream:
    frame: int = 0  # the SOF marker
    bits: int = 8
    shape: tuple[int, int] = (0, 0)
    components: list[Component] = field(default_factory=list)
    segments: list[tuple[int, bytes]] = field(default_factory=list)  # APPn and comments
    coded: bytes = b""  # all that decoding needs
    header: bytes = b""  # its start, up to the first scan's data
    frame_at: int = 0  # where the frame's segment lies in both
    spans: list[tuple[int, int]] = field(default_factory=list)  # of each scan's data in `coded`
    data_at: int = 0  # where the first scan's data starts in the file
    restart_interval: int = 0  # that of the last scan
    lacks_restarts: bool = False
    is_closed: bool = False  # by an end marker
    length: int = 0

    @property
    def scans(self) -> int:
        return len(self.spans)

    @property
    def has_all_scans(self) -> bool:
        return all(each.begun.all() for each in self.components)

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
        """Each component's quantisation steps, on the scale 0..255."""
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
    def is_ycbcr(self) -> bool:
        """Whether its components are YCbCr, by libjpeg's rules."""
        transform, names = self.adobe_transform, bytes(each.identifier for each in self.components)
        is_rgb = not self.find(0xE0, b"JFIF\0") and (transform == 0 or (transform is None and names == b"RGB"))
        return len(names) == 3 and not is_rgb

    @property
    def marked_colours(self) -> str | None:
        """Return "RGB" or "YCbCr" if its own markers say so, which then outrank the header of a file around it."""
        if bytes(each.identifier for each in self.components) in (b"RGB", b"rgb") or self.adobe_transform == 0:
            return "RGB"
        is_marked = self.find(0xE0, b"JFIF\0") or self.adobe_transform == 1 or len(set(self.factors)) > 1
        return "YCbCr" if is_marked else None

    @property
    def precision_read(self) -> float:
        """The share of coefficients that finished scans have given to their last bit."""
        return float(np.mean([each.finished for each in self.components]))

    def padded(self, padding: bytes) -> bytes:
        """Return the stream with `padding` after each run of entropy-coded data."""
        if not padding:
            return self.coded
        pieces, at = list[bytes](), 0
        for start, end in self.spans:
            data = re.sub(rb"\xff+[\xd0-\xd7]", lambda found: padding + found[0], self.coded[start:end].rstrip(b"\xff"))
            pieces += self.coded[at:start], data, padding
            at = end
        return b"".join([*pieces, self.coded[at:]])


def _read_frame(stream: JpegStream, marker: int, body: bytes) -> None:
    if stream.frame or marker & 4:
        raise UnreadableError("it has several frames: hierarchical JPEG is not supported")
    if marker == 0xCB:
        raise UnreadableError("it is lossless JPEG with arithmetic coding, which is not supported")
    if len(body) < 6 or len(body) < 6 + 3 * body[5]:
        raise UnreadableError("damaged: its frame header is invalid")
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
        if len(body) < 1 + 64 * width:
            raise UnreadableError("damaged: a quantisation table is incomplete")
        steps = np.empty(64, np.float32)
        steps[_ZIGZAG] = np.frombuffer(body, f">u{width}", 64, 1)
        tables[body[0] & 15], body = steps.reshape(8, 8), body[1 + 64 * width :]


def _restarts_needed(stream: JpegStream, members: list[Component]) -> int:
    if not stream.restart_interval or not members or stream.is_lossless:
        return 0
    rows, columns = stream.blocks[next(n for n, each in enumerate(stream.components) if each is members[0])]
    units = rows * columns if len(members) == 1 else -(-rows // members[0].down) * -(-columns // members[0].across)
    return (units - 1) // stream.restart_interval


def _read_scan(stream: JpegStream, body: bytes, data: bytes, tables: dict[int, np.ndarray]) -> bytes:
    """Record a scan and return its header, with a sequential one's band set right: a warning would hide damage."""
    if stream.scans >= _MOST_SCANS:
        raise UnreadableError(f"it has more than {_MOST_SCANS} scans")
    if len(body) < 4 or len(body) != 4 + 2 * body[0]:
        raise UnreadableError("damaged: a scan's header is invalid")
    if not (stream.is_progressive or stream.is_lossless):
        body = body[:-3] + b"\0\x3f\0"
    is_all = body[0] == len(stream.components)
    members = [each for each in stream.components if is_all or each.identifier in body[1:-3:2]]
    for component in members:
        component.steps = tables.get(component.table) if component.steps is None else component.steps
        if not stream.is_progressive:
            component.begun[:] = True
        elif not body[-1] & 15:
            component.begun[body[-3] : body[-2] + 1] = True
    needed = _restarts_needed(stream, members)
    stream.lacks_restarts |= needed > 0 and len(re.findall(rb"\xff[\xd0-\xd7]", data)) < needed
    return body


def _read_late_height(stream: JpegStream, segment: bytes, coded: bytearray) -> None:
    """Move a height that a scanner gave after the first scan into the frame header, where libjpeg wants it."""
    if len(segment) == 6 and segment[1] == _HEIGHT:
        height = int.from_bytes(segment[4:], "big")
        if 0 < height < (stream.shape[0] or 2**16):
            stream.shape = height, stream.shape[1]
            coded[stream.frame_at + 5 : stream.frame_at + 7] = segment[4:]


def parse(data: bytes) -> JpegStream:
    """Read a JPEG up to its first end marker. Junk between segments is skipped, as decoders do."""
    stream, coded = JpegStream(length=len(data)), bytearray(b"\xff\xd8")
    tables: dict[int, np.ndarray] = {}
    for segment in jpeg_segments(data):
        marker, body, end = segment
        if marker == JPEG_END:
            stream.is_closed, stream.length = True, end
        elif marker in JPEG_FRAMES:
            _read_frame(stream, marker, body)
            stream.frame_at = len(coded)
        elif marker == JPEG_LS_FRAME and not stream.frame:
            raise UnreadableError("it is JPEG-LS, which has no blocks to restore and is not supported")
        elif marker == JPEG_TABLES:
            _read_tables(body, tables)
        elif marker == _RESTART_INTERVAL:
            stream.restart_interval = int.from_bytes(body[:2], "big")
        elif segment.is_metadata:
            stream.segments.append((marker, body))
        elif marker == JPEG_SCAN:
            following = next_jpeg_marker(data, end)
            entropy = data[end:following]
            if following and stream.frame and not stream.scans:
                _read_late_height(stream, data[following : following + 6], coded)
            coded += jpeg_segment(marker, _read_scan(stream, body, entropy, tables))
            stream.header, stream.data_at = stream.header or bytes(coded), stream.data_at or end
            stream.spans.append((len(coded), len(coded) + len(entropy)))
            coded += entropy
            for component in stream.components if following else ():
                component.finished = component.begun.copy()
        if marker in _CODING:
            coded += bytes(segment)
    if not (stream.frame and stream.scans):
        raise UnreadableError("damaged: it holds no image" if stream.is_closed else CUT_OFF)
    stream.coded = bytes(coded + b"\xff\xd9")
    return stream
