"""A JPEG's coefficients or pixels, and whether they are all there. libjpeg makes up what is missing."""

import re

import numpy as np

from ...errors import CUT_OFF, WARNING, UnreadableError
from ...picture.codings import JpegCoding
from ...picture.colour import SEPARATE
from ...picture.geometry import Box, tiles
from ..native import codecs, isolated, libjpeg
from .stream import CutOffError, JpegStream

_LONGEST_SIDE = 65500
_HARMLESS = re.compile("extraneous bytes|Inconsistent progression")
_ENDS_EARLY = "cut off or damaged: its data ends early"
_PROBE = bytes([0x5A, 0xC3, 0x96]) * 8
_HOLE = re.compile(rb"\0{96}[^\0\xff]")


def has_coefficients(stream: JpegStream) -> bool:
    return stream.bits == 8 and not stream.is_lossless and libjpeg.library_path() is not None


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
    return isolated(libjpeg.read_blocks, stream.padded(padding), _one_block_jpeg(stream), stream.blocks)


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
