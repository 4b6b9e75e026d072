"""JPEG. It is restored from its own coefficients wherever those can be read.

libjpeg makes up what is missing from a file, so whether the data is whole is checked here.
"""

import dataclasses
import io
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from PIL import Image

from ...codecs.base import Codec
from ...errors import CUT_OFF, WARNING, UnreadableError, detail
from ...geometry import Box, tiles
from ...picture.codings import JpegCoding
from ...picture.colour import SEPARATE, YCBCR, ColourSpace, from_video_range
from ...picture.limits import Limits
from ...picture.metadata.exif import exif_orientation
from ...picture.source import Info, Patch, Samples, Source
from ...picture.syntax import jpeg_segment
from ...solver.dct_cells import QuantisedPlane
from ...storage import Location, read_bytes
from ..decoded import deep_jpeg_source, unchanged_source
from ..native import codecs, isolated
from ..table import STAMP_SEGMENT, table_checksum
from .metadata import is_video_range, left_out, metadata_segments, read_metadata
from .stream import CutOffError, JpegStream, parse

_USUAL_PADDING = 64  # bytes that cameras leave after a scan

_AFTER_JFIF = 20

_LONGEST_SIDE = 65500
_HARMLESS = re.compile("extraneous bytes|Inconsistent progression")
_ENDS_EARLY = "cut off or damaged: its data ends early"
_PROBE = bytes([0x5A, 0xC3, 0x96]) * 8
_HOLE = re.compile(rb"\0{96}[^\0\xff]")


def has_coefficients(stream: JpegStream) -> bool:
    return stream.bits == 8 and not stream.is_lossless and codecs.libjpeg_path() is not None


def check_length(stream: JpegStream) -> None:
    """Refuse what cannot be complete, before memory is spent on the size that it claims."""
    least_bits = 0 if stream.is_arithmetic else sum(rows * columns for rows, columns in stream.blocks)
    if not (stream.is_closed or stream.has_all_scans) or 8 * len(stream.coded) < least_bits:
        raise CutOffError(CUT_OFF)
    if stream.is_arithmetic and not stream.is_closed:  # Any bytes are a whole scan to an arithmetic decoder.
        raise CutOffError("cut off, as far as arithmetic coding lets one tell: it has no end marker")
    if stream.lacks_restarts:
        raise CutOffError(_ENDS_EARLY if stream.is_closed else CUT_OFF)


def _one_block_jpeg(stream: JpegStream) -> bytes:
    if not all(0 < side <= _LONGEST_SIDE for side in stream.shape):
        raise UnreadableError(f"libjpeg reads 1 to {_LONGEST_SIDE} pixels a side")
    probe, at = bytearray(stream.header), stream.frame_at
    probe[at + 5 : at + 9] = b"\0\1\0\1"
    probe[at + 11 : at + 11 + 3 * len(stream.components) : 3] = b"\x11" * len(stream.components)
    return bytes(probe) + b"\xff\xd9"


def unchecked_coefficients(stream: JpegStream, padding: bytes = b"") -> tuple[list[np.ndarray], str]:
    return isolated(codecs.read_jpeg_blocks, stream.padded(padding), _one_block_jpeg(stream), stream.blocks)


def _ends_early(stream: JpegStream) -> CutOffError:
    return CutOffError(_ENDS_EARLY if stream.is_closed else CUT_OFF)


def read_coefficients(stream: JpegStream) -> tuple[list[np.ndarray], int]:
    """Return each component's quantised coefficients as (rows, columns, 8, 8), and how many bytes went unused."""
    check_length(stream)
    planes, warning = unchecked_coefficients(stream)
    if not warning:
        return planes, 0
    if not stream.is_closed or "premature end" in warning.lower():
        raise _ends_early(stream)
    if not _HARMLESS.search(warning):
        raise UnreadableError(f"damaged: {warning}")
    # Only the first warning is printed. Whole data ignores what follows it, and data with a hole reads on.
    if not stream.is_arithmetic and not all(map(np.array_equal, planes, unchecked_coefficients(stream, _PROBE)[0])):
        raise _ends_early(stream)
    unused = re.search(r"(\d+) extraneous", warning)
    if unused and _HOLE.search(stream.coded, len(stream.header)):
        raise UnreadableError("damaged: a part of its data has been overwritten with zeros")
    return planes, int(unused[1]) if unused else 0


def unchecked_pixels(stream: JpegStream, padding: bytes = b"", *, from_ycbcr: bool = False) -> np.ndarray:
    """Return the components at full size. No colour transform is undone, unless asked for."""
    shown = {1: "GRAYSCALE", 3: "RGB", 4: "CMYK"}[len(stream.components)]
    coded = {"RGB": "YCbCr", "CMYK": "YCCK"}[shown] if from_ycbcr else shown
    pixels = isolated(codecs.call, "jpeg8_decode", stream.padded(padding), colorspace=coded, outcolorspace=shown)
    return np.atleast_3d(pixels)


def read_components(stream: JpegStream, *, from_ycbcr: bool = False) -> np.ndarray:
    """Decode the components and check that they are whole: for 12 bits, lossless files, or without jpeglib."""
    check_length(stream)
    pixels = unchecked_pixels(stream, from_ycbcr=from_ycbcr)
    if not stream.is_arithmetic and not np.array_equal(pixels, unchecked_pixels(stream, _PROBE, from_ycbcr=from_ycbcr)):
        raise _ends_early(stream)
    return pixels


def recover_coefficients(stream: JpegStream, *, checked: bool = True) -> list[np.ndarray]:
    """Recover coefficients by quantising the decoded components again, where jpeglib has no wheel."""
    pixels = read_components(stream) if checked else unchecked_pixels(stream)
    planes, whole = [], Box.around(stream.shape)
    for number, (steps, factors) in enumerate(zip(stream.steps, stream.factors, strict=True)):
        coding, indices = JpegCoding((steps,), (factors,), SEPARATE), np.zeros((*stream.blocks[number], 8, 8), np.int16)
        down, across = (8 * each for each in factors)
        for box in tiles(stream.shape, 960):  # which every block size divides
            window = box.grown(16, coding.grid).clipped(whole)
            samples = pixels[..., number][window.slices] / np.float32(2 ** (stream.bits - 8))
            found = np.rint(coding.planes([samples], window)[0].indices)  # type: ignore[attr-defined]
            place = indices[box.top // down : -(-box.bottom // down), box.left // across : -(-box.right // across)]
            found = found[(box.top - window.top) // down :, (box.left - window.left) // across :]
            place[...] = found[: place.shape[0], : place.shape[1]]
        planes.append(indices)
    return planes


def _units(plane: np.ndarray, down: int, across: int) -> np.ndarray:
    """Mark those of the interleaved units (MCUs) that hold any coefficient."""
    used = np.asarray(plane.any(axis=(2, 3)))
    used = np.pad(used, ((0, -len(used) % down), (0, -used.shape[1] % across)))
    return np.asarray(used.reshape(len(used) // down, down, -1, across).any(axis=(1, 3)))


def salvage(stream: JpegStream, has_library: bool) -> tuple[list[np.ndarray], str]:
    """Return a cut-off JPEG's coefficients, and a note on what is missing. libjpeg leaves missing blocks grey."""
    planes = unchecked_coefficients(stream)[0] if has_library else recover_coefficients(stream, checked=False)
    sizes = [(each.down, each.across) if len(planes) > 1 else (1, 1) for each in stream.components]
    units = _units(planes[0], *sizes[0])
    reached = int(np.flatnonzero(units).max(initial=0))
    missing = 1 - reached / units.size
    if reached == units.size - 1 and (stream.is_progressive or stream.scans > 1):
        done = stream.precision_read
        return (
            planes,
            f"{WARNING}it is cut off: every row is there, but {1 - done:.0%} of the detail is missing",
        )
    # The unit in which the data ended is made up.
    row, column = divmod(reached, units.shape[1])
    for plane, (down, across) in zip(planes, sizes, strict=True):
        plane[row * down : (row + 1) * down, column * across :] = 0
    return (
        planes,
        f"{WARNING}it is cut off: the last {max(missing, 0.01):.0%} of the image is missing, and is left grey",
    )


def crop_planes(planes: Sequence[QuantisedPlane], window: Box) -> tuple[QuantisedPlane, ...]:
    return tuple(each.covering(window) for each in planes)


class CoefficientSource(Source):
    def __init__(self, info: Info, planes: Sequence[QuantisedPlane], coding: JpegCoding) -> None:
        self.info = dataclasses.replace(info, coding=coding.describe())
        self.planes, self.colour, self.grid, self.halo = planes, coding.colour, coding.grid, coding.halo

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(Patch, window, crop_planes(self.planes, window), self.colour)


def _colour_space(stream: JpegStream) -> ColourSpace:
    if len(stream.components) == 4:  # Adobe stores CMYK inverted.
        return ColourSpace(YCBCR.matrix, (3,)) if stream.adobe_transform else ColourSpace(inverted=(0, 1, 2, 3))
    return YCBCR if stream.is_ycbcr else SEPARATE


def coefficients_of(stream: JpegStream) -> tuple[list[np.ndarray], int]:
    return read_coefficients(stream) if has_coefficients(stream) else (recover_coefficients(stream), 0)


def _shown(components: np.ndarray, info: Info) -> np.ndarray:
    pixels = components << info.samples.shift
    return int(info.samples.peak) - pixels if info.colour == "cmyk" else pixels


def _from_video_range(planes: Sequence[QuantisedPlane]) -> list[QuantisedPlane]:
    """Expand planes from video range, which multiplies the steps and moves luma's middle grey."""
    middles, above = (from_video_range([np.array(value)] * len(planes)) for value in (128.0, 129.0))
    expanded = []
    for plane, middle, next_level in zip(planes, middles, above, strict=True):
        indices, steps = plane.indices.astype(np.float32), plane.steps * np.float32(next_level - middle)
        indices[..., 0, 0] += 8 * (middle - 128) / steps[0, 0]
        expanded.append(QuantisedPlane(indices, steps, plane.factors))
    return expanded


def _lossy(stream: JpegStream, info: Info, limits: Limits) -> Source:
    coding, is_deep = JpegCoding(stream.steps, stream.factors, _colour_space(stream)), stream.bits > 8
    try:
        if is_deep:
            pixels = read_components(stream, from_ycbcr=coding.colour.has_chroma)
            return deep_jpeg_source(info, _shown(pixels, info), coding)
        indices, unused = coefficients_of(stream)
        if unused > _USUAL_PADDING:
            info = info.with_note(
                f"{WARNING}it may be damaged, as {unused:,} bytes of its data are not part of the image"
            )
    except CutOffError as error:
        if not limits.salvage:
            raise UnreadableError(f"{error}; --salvage restores what there is") from error
        indices, note = salvage(stream, has_coefficients(stream))
        info = info.with_note(note)
        if is_deep:
            pixels = unchecked_pixels(stream, from_ycbcr=coding.colour.has_chroma)
            return deep_jpeg_source(info, _shown(pixels, info), coding)
    planes = [QuantisedPlane(*each) for each in zip(indices, coding.steps, coding.factors, strict=True)]
    if is_video_range(stream):
        planes = _from_video_range(planes)
        info = info.with_note(f"its values are expanded from video range{detail('its comment is CS=ITU601')}")
    return CoefficientSource(info, planes, coding)


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    stream = parse(data)
    channels, metadata = len(stream.components), read_metadata(stream)
    # Coefficients are held by the decoder and by us while they are read, and later beside the result.
    limits.check_whole(stream.shape, 6 * sum(float(1 / (y * x)) for y, x in stream.factors) + channels)
    if channels == 2:
        raise UnreadableError("a JPEG with two components has no defined colours")
    info = Info(
        "JPEG",
        stream.shape,
        channels,
        {1: "grey", 3: "rgb", 4: "cmyk"}[channels],
        Samples.of_bits(stream.bits),
        exif_orientation(metadata.exif),
        metadata,
        bpp=8 * (len(stream.coded) + 18) / (stream.shape[0] * stream.shape[1]),  # with a bare JFIF header
        left_out=left_out(stream, data[stream.length :]),
    )
    if stream.is_lossless:
        return unchanged_source(info, _shown(read_components(stream), info), "its compression is lossless")
    return _lossy(stream, info, limits)


def encode(pixels: np.ndarray, info: Info, quality: int, stamp: bytes) -> bytes:
    """Return a baseline JPEG at 4:4:4, since subsampling would undo what the chroma gained."""
    mode, stream, dpi = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[info.colour], io.BytesIO(), info.metadata.dpi
    image = Image.frombuffer(mode, pixels.shape[1::-1], pixels, "raw", mode, 0, 1)
    options = {"quality": quality, "subsampling": 0, "dpi": dpi if dpi and max(dpi) < 65535 else (0, 0)}
    try:
        image.save(stream, "JPEG", optimize=True, **options)
    except OSError:  # Pillow guesses too small a buffer for noise
        image.save(stream := io.BytesIO(), "JPEG", **options)
    data = stream.getvalue()
    start = _AFTER_JFIF if data[2:4] == b"\xff\xe0" else 2
    first, *others = metadata_segments(info.metadata) or [b""]
    mark = jpeg_segment(0xEF, STAMP_SEGMENT, table_checksum(data), stamp) if stamp else b""
    return b"".join([data[:start], first, mark, *others, data[start:]])


def decode(data: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(data)))
