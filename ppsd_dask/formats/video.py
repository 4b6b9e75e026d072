"""What AVIF, HEIF and raw HEVC share: the items in their boxes (ISO 14496-12), and the quantiser in their headers."""

import io
import re
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import UnreadableError
from ..geometry import Box, upright
from ..picture.codings import RecodedCoding, avif_coding, hevc_coding
from ..picture.colour import SEPARATE, ColourSpace, from_matrix_code
from ..picture.metadata import bare_exif, colour_code
from ..picture.source import Info, Payload, Source
from ..picture.syntax import boxes, find_box
from .decoded import unchanged_source, video_source
from .native import isolated
from .native.codecs import Headers, trace_headers
from .table import VIDEO

_DERIVED = (b"grid", b"iden", b"iovl", b"tmap")
_EXTRAS = {b"tmap": Payload("an HDR gain map"), b"mpvd": Payload("a video clip")}
_ALPHA = re.compile(rb"auxiliary:alpha|hevc:2015:auxid:1")
_MOST_DERIVATIONS = 4
_MOST_TILES = 16  # whose headers are read

_DELIMITER = b"\x12\0"  # which starts each image of a raw AV1 stream


def number_in(data: memoryview) -> int:
    return int.from_bytes(data, "big")


def associations(table: memoryview) -> Iterator[tuple[int, list[int]]]:
    id_size, index_size, at = 4 if number_in(table[:1]) else 2, 1 + (number_in(table[3:4]) & 1), 8
    while at + id_size < len(table):
        item, count = number_in(table[at : at + id_size]), table[at + id_size]
        first, at = at + id_size + 1, at + id_size + 1 + count * index_size
        indices = [number_in(table[i : i + index_size]) for i in range(first, at, index_size)]
        yield item, [index & ~(1 << 8 * index_size - 1) for index in indices]  # the top bit means "essential"


def read_references(table: memoryview) -> Iterator[tuple[bytes, int, list[int]]]:
    """Yield each reference's kind, the item that it comes from, and those that it points to."""
    size = 4 if number_in(table[:1]) else 2
    for kind, body in boxes(table[4:]):
        yield kind, number_in(body[:size]), [number_in(body[at : at + size]) for at in range(size + 2, len(body), size)]


def item_types(table: memoryview) -> dict[int, bytes]:
    """Return each item's type. XMP is told by its MIME type, and is called "xmp " here."""
    types = {}
    for _, body in boxes(table[8 if number_in(table[:1]) else 6 :]):
        end = 8 if number_in(body[:1]) > 2 else 6
        is_xmp = b"\0application/rdf+xml" in bytes(body)
        types[number_in(body[4:end])] = b"xmp " if is_xmp else bytes(body[end + 2 : end + 6])
    return types


def _extents(table: memoryview) -> Iterator[tuple[int, int, int, int]]:
    """Yield for each piece of data its item, whether it lies in the idat box, its offset and its length."""
    fields = io.BytesIO(table)

    def take(size: int) -> int:
        if len(field := fields.read(size)) < size:
            raise UnreadableError("damaged: its table of items is incomplete")
        return int.from_bytes(field, "big")

    version = take(4) >> 24
    offset_size, length_size = divmod(take(1), 16)
    base_size, index_size = divmod(take(1), 16)
    id_size = 2 if version < 2 else 4
    for _ in range(take(id_size)):
        item, method, _, base = take(id_size), take(2 if version else 0) & 15, take(2), take(base_size)
        pieces = take(2)
        for _ in range(pieces if offset_size or length_size else 1):
            take(index_size if version else 0)
            yield item, method, base + take(offset_size), take(length_size)


def item_data(data: bytes, meta: memoryview, items: Collection[int]) -> dict[int, bytes]:
    found, places = {each: bytearray() for each in items}, (memoryview(data), find_box(meta, b"idat"))
    for item, method, offset, length in _extents(find_box(meta, b"iloc")):
        if item in found and method < len(places):
            found[item] += places[method][offset : offset + length if length else None]
            if len(found[item]) > len(data):
                raise UnreadableError("damaged: a part of it claims to be larger than the file")
    return {item: bytes(each) for item, each in found.items()}


def count_frames(movie: memoryview) -> int:
    for kind in (b"trak", b"mdia", b"minf", b"stbl", b"stsz"):
        movie = find_box(movie, kind)
    return max(1, number_in(movie[8:12]))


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
    other_images: int
    frames: int

    def _find(self, kind: bytes, length: int, prefix: bytes = b"") -> bytes | None:
        bodies = (body for name, body in self.properties if name == kind and len(body) >= length)
        return next((body for body in bodies if body.startswith(prefix)), None)

    @property
    def shape(self) -> tuple[int, int]:
        if not (size := self._find(b"ispe", 12)):
            raise UnreadableError("damaged: its main image has no size")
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
        raise UnreadableError(VIDEO if is_video else "damaged or cut off: it names no main image")
    primary, references = number_in(pointer[4:]), list(read_references(find_box(meta, b"iref")))
    container, types = find_box(meta, b"iprp"), item_types(find_box(meta, b"iinf"))
    listed = [(kind, bytes(body)) for kind, body in boxes(find_box(container, b"ipco"))]
    indices = dict(pair for kind, body in boxes(container) if kind == b"ipma" for pair in associations(body))

    def properties(item: int) -> tuple[tuple[bytes, bytes], ...]:
        if any(index > len(listed) for index in indices.get(item, [])):
            raise UnreadableError("damaged: its main image has a property that the file lacks")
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
        extras.append(Payload("a depth map or another auxiliary image"))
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


def first(headers: Headers, name: str, default: int = 0) -> int:
    return headers[name][0] if headers[name] else default


def _colour(headers: Headers, channels: int, matrix: int | None) -> ColourSpace:
    return (
        SEPARATE
        if channels < 3
        else from_matrix_code(first(headers, "matrix_coefficients", 2) if matrix is None else matrix)
    )


def read_hevc_coding(headers: Headers, channels: int, matrix: int | None = None) -> RecodedCoding:
    if not (headers["slice_qp_delta"] and headers["init_qp_minus26"]):
        raise UnreadableError("damaged, or coded with something other than HEVC")
    qp = 26 + float(np.mean(headers["init_qp_minus26"]) + np.mean(headers["slice_qp_delta"]))
    factors = {1: (2, 2), 2: (1, 2)}.get(first(headers, "chroma_format_idc"), (1, 1))
    adaptive, lossless = (bool(first(headers, f"{name}_enabled_flag")) for name in ("cu_qp_delta", "transquant_bypass"))
    return hevc_coding(qp, _colour(headers, channels, matrix), factors, adaptive=adaptive, lossless=lossless)


def _read_av1_coding(headers: Headers, channels: int, matrix: int | None) -> RecodedCoding:
    if not headers["base_q_idx"]:
        raise UnreadableError("damaged: it holds no AV1 frame")
    profile = first(headers, "seq_profile")
    across, down = (first(headers, "subsampling_x", profile != 1), first(headers, "subsampling_y", profile == 0))
    return avif_coding(
        float(np.mean(headers["base_q_idx"])), _colour(headers, channels, matrix), (1 + down, 1 + across)
    )


def _raw_hevc(item: CodedItem) -> bytes:
    """Return the parameter sets and the item's units, with start codes in place of their lengths."""
    table, data, units = io.BytesIO(item.configuration[21:]), io.BytesIO(item.data), []
    length_size, groups = table.read(2)
    for _ in range(groups):
        for _ in range(int.from_bytes(table.read(3)[1:], "big")):
            units.append(table.read(int.from_bytes(table.read(2), "big")))
    while length := data.read((length_size & 3) + 1):
        units.append(data.read(int.from_bytes(length, "big")))
    return b"".join(b"\0\0\0\1" + each for each in units if each)


def _item_coding(item: PrimaryItem, channels: int) -> RecodedCoding:
    """Read an item's coding. FFmpeg is given raw streams, as it knows only some ways of storing items."""
    matrix = item.colour_codes and item.colour_codes[2]
    if item.coded[0].kind == b"av01":
        streams = [_DELIMITER + each.data.removeprefix(_DELIMITER) for each in item.coded]
        return _read_av1_coding(isolated(trace_headers, streams, "obu"), channels, matrix)
    return read_hevc_coding(isolated(trace_headers, list(map(_raw_hevc, item.coded)), "hevc"), channels, matrix)


def item_source(info: Info, pixels: np.ndarray, item: PrimaryItem) -> Source:
    """Make a source of a decoded item, which is left unchanged if FFmpeg cannot follow its headers."""
    try:
        coding = _item_coding(item, info.channels)
    except (UnreadableError, ValueError):
        return unchanged_source(info, pixels, "its quantiser could not be read")
    return video_source(info, pixels, coding)
