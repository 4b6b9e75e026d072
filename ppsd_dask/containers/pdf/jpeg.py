"""A PDF's JPEG as a file that any reader takes the same way, and back.

A PDF ignores the orientation and the profile inside its JPEG, and may tell the colour transform outside it. Samples
keep their polarity both ways, so `/Decode` and the colour space go on meaning what they meant.
"""

import re
import struct

from ...errors import UnreadableError
from ...storage.stamp import JPEG_SEGMENT

_START, _SCAN = b"\xff\xd8", 0xDA
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xda-\xfe]")
_ABOUT_THE_CODING = (b"JFIF\0", b"Adobe", JPEG_SEGMENT)


def _split(data: bytes) -> tuple[list[bytes], bytes]:
    """Split a JPEG into the segments before its first scan, and the rest."""
    segments: list[bytes] = []
    at = data.find(_START)
    while at >= 0 and (marker := _MARKER.search(data, at)):
        start = marker.start()
        if data[start + 1] == _SCAN:
            return segments, data[start:]
        at = start + 2 + int.from_bytes(data[start + 2 : start + 4], "big")
        segments.append(data[start:at])
    raise UnreadableError("damaged or cut off: its JPEG has no scan")


def _is_metadata(segment: bytes) -> bool:
    return (0xE0 <= segment[1] <= 0xEF or segment[1] == 0xFE) and not segment.startswith(_ABOUT_THE_CODING, 4)


def _frame(segments: list[bytes]) -> bytes:
    """Return the frame header: depth, height, width, the number of components, and three bytes for each."""
    frame = next((each[4:] for each in segments if each[1] in _FRAMES), b"")
    if len(frame) < 9:
        raise UnreadableError("damaged: its JPEG has no frame header")
    return frame


def as_file(data: bytes, transform: int | None, height: int) -> bytes:
    """Return the image as a standalone JPEG. Adobe's marker overrules `transform`, the PDF's `/ColorTransform`."""
    segments, scans = _split(data)
    names = _frame(segments)[6::3]
    adobe = next((each for each in segments if each[1] == 0xEE and each[4:9] == b"Adobe" and len(each) > 15), None)
    if adobe:
        transform = adobe[15]
    elif transform is None:
        has_jfif = any(each.startswith(b"JFIF\0", 4) for each in segments)
        transform = len(names) == 3 and (has_jfif or names != b"RGB")
    code = {3: 1, 4: 2}.get(len(names), 0) if transform else 0
    kept = [each for each in segments if not _is_metadata(each) and not each.startswith((b"JFIF\0", b"Adobe"), 4)]
    # A scanner that did not know the height yet leaves it to the PDF.
    kept = [
        each[:5] + struct.pack(">H", height) + each[7:] if each[1] in _FRAMES and each[5:7] == b"\0\0" else each
        for each in kept
    ]
    return b"".join([_START, b"\xff\xee\0\x0eAdobe\0\x64\0\0\0\0", bytes([code]), *kept, scans])


def as_stream(new: bytes, old: bytes) -> bytes:
    """Return the new JPEG with the old one's metadata. Its own markers tell its colour transform."""
    (segments, scans), (old_segments, _) = _split(new), _split(old)
    if _frame(segments)[3:6] != _frame(old_segments)[3:6]:
        raise ValueError("a replacement must have the width and the components of its image")
    coding = [each for each in segments if not _is_metadata(each)]
    first = 1 if coding[0].startswith(b"JFIF\0", 4) else 0
    return b"".join([_START, *coding[:first], *filter(_is_metadata, old_segments), *coding[first:], scans])
