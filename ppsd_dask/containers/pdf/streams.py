"""A PDF's JPEG and JPEG 2000 streams as standalone files, and back.

A PDF ignores the orientation and the profile inside its JPEG, and may tell the colour transform outside it. Samples
keep their polarity both ways, so `/Decode` and the colour space go on meaning what they meant. Of JPEG 2000, only the
codestream is replaced: the boxes around it, or the PDF's colour space, go on saying what its samples mean.
"""

import struct

from ...errors import UnreadableError
from ...formats.table import CODESTREAM, STAMP_BOX, STAMP_SEGMENT, format_of
from ...picture.syntax import JPEG_FRAMES, JPEG_SCAN, JpegSegment, box, boxes, find_box, jpeg_segment, jpeg_segments

_START, _JFIF, _ADOBE = b"\xff\xd8", b"JFIF\0", b"Adobe"

_GREY, _SRGB, _CMYK = 17, 16, 12


def _split(data: bytes) -> tuple[list[JpegSegment], bytes]:
    """Split a JPEG into the segments before its first scan, and the rest."""
    data, segments = b"".join(data.partition(_START)[1:]), list[JpegSegment]()
    for segment in jpeg_segments(data):
        if segment.marker == JPEG_SCAN:
            return segments, bytes(segment) + data[segment.end :]
        segments.append(segment)
    raise UnreadableError("damaged or cut off: its JPEG has no scan")


def _describes_the_image(segment: JpegSegment) -> bool:
    return segment.is_metadata and not segment.body.startswith((_JFIF, _ADOBE, STAMP_SEGMENT))


def _frame(segments: list[JpegSegment]) -> bytes:
    """Return the frame header: depth, height, width, the number of components, and three bytes for each."""
    frame = next((each.body for each in segments if each.marker in JPEG_FRAMES), b"")
    if len(frame) < 9:
        raise UnreadableError("damaged: its JPEG has no frame header")
    return frame


def jpeg_as_file(data: bytes, transform: int | None, height: int) -> bytes:
    """Return the image as a standalone JPEG. Adobe's marker overrules `transform`, the PDF's `/ColorTransform`."""
    segments, scans = _split(data)
    names = _frame(segments)[6::3]
    adobe = next((body for marker, body, _ in segments if marker == 0xEE and body[:5] == _ADOBE and body[11:]), None)
    if adobe:
        transform = adobe[11]
    elif transform is None:
        has_jfif = any(each.body.startswith(_JFIF) for each in segments)
        transform = len(names) == 3 and (has_jfif or names != b"RGB")
    code = {3: 1, 4: 2}.get(len(names), 0) if transform else 0
    parts = [_START, jpeg_segment(0xEE, _ADOBE, b"\0\x64\0\0\0\0", bytes([code]))]
    for each in segments:
        if each.marker in JPEG_FRAMES and each.body[1:3] == b"\0\0":  # A scanner may leave the height to the PDF.
            parts.append(jpeg_segment(each.marker, each.body[:1], struct.pack(">H", height), each.body[3:]))
        elif not each.is_metadata or each.body.startswith(STAMP_SEGMENT):
            parts.append(bytes(each))
    return b"".join([*parts, scans])


def jpeg_as_stream(new: bytes, old: bytes) -> bytes:
    """Return the new JPEG with the old one's metadata. Its own markers tell its colour transform."""
    (segments, scans), (old_segments, _) = _split(new), _split(old)
    if _frame(segments)[3:6] != _frame(old_segments)[3:6]:
        raise ValueError("a replacement must have the width and the components of its image")
    coding = [each for each in segments if not _describes_the_image(each)]
    first = 1 if coding[0].body.startswith(_JFIF) else 0
    ordered = [*coding[:first], *filter(_describes_the_image, old_segments), *coding[first:]]
    return b"".join([_START, *map(bytes, ordered), scans])


def _boxes(data: bytes) -> list[tuple[bytes, bytes]]:
    if format_of(data[:4]) == CODESTREAM:
        return [(b"jp2c", data)]
    return [(kind, bytes(body)) for kind, body in boxes(data, may_be_cut=True)]


def _codestream(data: bytes) -> bytes:
    codestream = dict(_boxes(data)).get(b"jp2c", b"")
    if format_of(codestream[:4]) != CODESTREAM or len(codestream) < 45:
        raise UnreadableError("damaged or cut off: its JPEG 2000 has no codestream")
    return codestream


def _shape(codestream: bytes) -> tuple[int, int, list[tuple[int, ...]]]:
    """Return the height, the width, and each component's depth code and subsampling."""
    right, bottom, left, top, count = struct.unpack_from(">4I16xH", codestream, 8)
    return bottom - top, right - left, list(struct.iter_unpack("3B", codestream[42 : 42 + 3 * count]))


def jpx_obstacle(data: bytes) -> str | None:
    """Return why a restored codestream could not stand in for this one, or None if it can."""
    components = _shape(_codestream(data))[2]
    if find_box(dict(_boxes(data)).get(b"jp2h", b""), b"pclr"):
        return "its samples are numbers in a palette"
    if set(components) not in ({(7, 1, 1)}, {(15, 1, 1)}) or len(components) > 4:
        return "its components are subsampled, signed, more than four, or of neither 8 nor 16 bits"
    return None


def _stamp_box(data: bytes) -> list[bytes]:
    return [box(kind, body) for kind, body in _boxes(data) if kind == STAMP_BOX]


def jpx_as_file(data: bytes) -> bytes:
    height, width, components = _shape(codestream := _codestream(data))
    count = len(components)
    colour = _GREY if count < 3 else _CMYK if count == 4 else _SRGB
    header = box(b"ihdr", struct.pack(">IIH4B", height, width, count, components[0][0], 7, 0, 0))
    header += box(b"colr", struct.pack(">3BI", 1, 0, 0, colour))
    start = [box(b"jP  ", b"\r\n\x87\n"), box(b"ftyp", b"jp2 \0\0\0\0jp2 "), box(b"jp2h", header)]
    return b"".join([*start, box(b"jp2c", codestream), *_stamp_box(data)])


def jpx_as_stream(new: bytes, old: bytes) -> bytes:
    codestream = _codestream(new)
    if _shape(codestream) != _shape(_codestream(old)):
        raise ValueError("a replacement must have the size, the components and the depth of its image")
    if format_of(old[:4]) == CODESTREAM:
        return codestream
    kept = [box(kind, codestream if kind == b"jp2c" else body) for kind, body in _boxes(old) if kind != STAMP_BOX]
    return b"".join(kept + _stamp_box(new))
