"""Where a file's frames lie, and where each belongs in a slide. A task fetches its own without reading attributes."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from pydicom import encaps

from ...errors import CUT_OFF, UnreadableError
from ...picture.limits import Limits
from ...storage import Location, NamedBytes, name_of, open_binary, read_ranges, size_of
from ..tiff.pixels import Segments
from .header import Header, first_of

FILE_BITS = 48  # an offset's higher bits number the file, as a level may be spread over several
_ITEM = b"\xfe\xff\x00\xe0"
_FRAME_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0c", b"\xff\x0a")

_POSITION = "PlanePositionSlideSequence"
_MOST_GAPS = 1000  # for each stored tile; a header can claim any size at no cost
_FEW_TILES = 2**16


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
    """Return where each fragment starts, and where the last ends."""
    file.seek(offset)
    starts = encaps.parse_fragments(file)[1]
    if not starts:
        raise UnreadableError(CUT_OFF)
    return [*starts, starts[-1] + 8 + int.from_bytes(_read_at(file, starts[-1] + 4, 4), "little")]


def _encapsulated(file: BinaryIO, header: Header) -> np.ndarray:
    """Return the bounds of compressed frames.

    Offset tables are optional, and the basic one overflows in a file of over 4 GB.
    """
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
    """Return the offset of the pixel data, whose element is longer if it has an explicit type."""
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
    """Return the offset of each frame, and the end of the last."""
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


@dataclass(frozen=True)
class Tiling:
    frames: np.ndarray  # (paths, depths, rows, columns): each tile's number among all the files' frames, or -1
    paths: list[str]
    depths: list[float]  # in microns


def _grid(header: Header) -> tuple[int, int]:
    (height, width), (down, across) = header.whole_shape, header.frame_shape
    return -(-height // down), -(-width // across)


def _path_names(header: Header) -> list[str]:
    return [str(each.get("OpticalPathIdentifier")) for each in header.dataset.get("OpticalPathSequence") or ()] or [""]


def _places_in_full_tiling(header: Header) -> list[tuple[str, float, int, int]]:
    """Return the frames' places in a full tiling: along rows, then down, then through focal planes and paths."""
    paths, first = _path_names(header), header.number("ConcatenationFrameOffsetNumber")
    shape = len(paths), header.number("TotalPixelMatrixFocalPlanes") or 1, *_grid(header)
    if first + header.frames > np.prod(shape, dtype=float):
        raise UnreadableError("damaged: it has more frames than its size has room for")
    top = first_of(header.dataset, "TotalPixelMatrixOriginSequence", "ZOffsetInSlideCoordinateSystem")
    top = float(top or header.of_frame(0, _POSITION, "ZOffsetInSlideCoordinateSystem") or 0)
    step = 1000 * float(header.of_frame(0, "PixelMeasuresSequence", "SpacingBetweenSlices") or 0) or 1
    places = np.transpose(np.unravel_index(np.arange(first, first + header.frames), shape)).tolist()
    return [(paths[path], top + depth * step, row, column) for path, depth, row, column in places]


def _places_as_listed(header: Header) -> list[tuple[str, float, int, int]]:
    places, (down, across), usual_path = [], header.frame_shape, _path_names(header)[0]
    for frame in range(header.frames):
        top = int(header.of_frame(frame, _POSITION, "RowPositionInTotalImagePixelMatrix") or 0) - 1
        left = int(header.of_frame(frame, _POSITION, "ColumnPositionInTotalImagePixelMatrix") or 0) - 1
        if top % down or left % across:
            raise UnreadableError("its tiles overlap or lie on no grid, and ppsd does not stitch them")
        path = header.of_frame(frame, "OpticalPathIdentificationSequence", "OpticalPathIdentifier") or usual_path
        depth = float(header.of_frame(frame, _POSITION, "ZOffsetInSlideCoordinateSystem") or 0)
        places.append((str(path), depth, top // down, left // across))
    return places


def _is_full(header: Header) -> bool:
    has_positions = header.of_frame(0, _POSITION, "RowPositionInTotalImagePixelMatrix") is not None
    return header.dataset.get("DimensionOrganizationType") == "TILED_FULL" or not has_positions


def find_tiling(files: Sequence[Header]) -> Tiling:
    """Return where the frames in the files of one level belong."""
    rows, columns = _grid(files[0])
    places = [
        place
        for each in files
        for place in (_places_in_full_tiling(each) if _is_full(each) else _places_as_listed(each))
    ]
    # A scanner that follows the tissue's surface gives each tile of one plane a depth of its own.
    most_depths = sum(each.number("TotalPixelMatrixFocalPlanes") or each.frames for each in files)
    has_layers = len({(path, row, column) for path, _, row, column in places}) < len(places)
    if not has_layers or len({place[1] for place in places}) > most_depths:
        places = [(path, 0, row, column) for path, _, row, column in places]
    paths, depths = list(dict.fromkeys(place[0] for place in places)), sorted({place[1] for place in places})
    if len(paths) * len(depths) * rows * columns > max(_FEW_TILES, _MOST_GAPS * len(places)):
        raise UnreadableError(f"damaged: it claims {rows * columns:,} tiles a plane, and holds {len(places):,} in all")
    frames = np.full((len(paths), len(depths), rows, columns), -1, np.int64)
    layers = {depth: number for number, depth in enumerate(depths)}
    for number, (path, depth, row, column) in reversed(list(enumerate(places))):
        if 0 <= row < rows and 0 <= column < columns:
            frames[paths.index(path), layers[depth], row, column] = number
    if all(map(_is_full, files)) and (frames < 0).any():
        is_part = "ConcatenationUID" in files[0].dataset
        raise UnreadableError(
            "it is spread over several files, and some are missing; name the folder that holds them all"
            if is_part
            else "damaged: it has fewer frames than its size needs"
        )
    return Tiling(frames, paths, depths)
