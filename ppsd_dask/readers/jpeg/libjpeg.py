"""DCT coefficients from libjpeg-turbo, through jpeglib's C library.

jpeglib's Python layer decodes each file twice, prints to stdout on failure and leaks temporary files, so its
one C function is called directly.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from ...errors import CUT_OFF, UnreadableError
from .stream import JpegStream

_LONGEST_SIDE = 65500
_LOCK = threading.Lock()  # there is one stderr
_HARMLESS = re.compile(rb"extraneous bytes|Invalid SOS parameters|Inconsistent progression")
_WARNING = re.compile(rb"(?:Corrupt JPEG data|Premature end of JPEG|Invalid SOS param|Inconsistent progression).*\n")


@functools.cache
def _library() -> Any:
    """A handle of our own: jpeglib's choice of backend is process-wide, and its default reads fewer files."""
    package = importlib.util.find_spec("jpeglib")
    assert package and package.origin
    return ctypes.CDLL(str(next(Path(package.origin).with_name("cjpeglib").glob("cjpeglib_turbo210*"))))


@contextlib.contextmanager
def captured_stderr(output: bytearray) -> Iterator[None]:
    """libjpeg reports damage only by printing, and then carries on with made-up blocks."""
    with _LOCK, tempfile.TemporaryFile() as capture:
        original = os.dup(2)
        os.dup2(capture.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            capture.seek(0)
            output += capture.read()


def check_length(stream: JpegStream) -> None:
    """Refuse what cannot be complete, before memory is spent on the size that it claims."""
    is_one_pass = stream.scans == 1 and not (stream.is_progressive or stream.is_arithmetic or stream.bits > 8)
    least_bits = 0 if stream.is_arithmetic else sum(rows * columns for rows, columns in stream.blocks)
    # Only in a single Huffman scan does libjpeg notice whether more than the end marker is missing.
    if not (stream.is_closed or is_one_pass) or 8 * len(stream.coded) < least_bits:
        raise UnreadableError(CUT_OFF)


def _check_header(stream: JpegStream) -> None:
    """jpeglib crashes on any header that libjpeg rejects, so another libjpeg tries it first, on one block."""
    if stream.bits != 8 or stream.is_lossless or not all(0 < side <= _LONGEST_SIDE for side in stream.shape):
        raise UnreadableError(f"libjpeg reads 8-bit DCT streams of 1 to {_LONGEST_SIDE} pixels a side")
    trial, at = bytearray(stream.header), stream.frame_at
    trial[at + 5 : at + 9] = b"\0\1\0\1"
    trial[at + 11 : at + 11 + 3 * len(stream.components) : 3] = b"\x11" * len(stream.components)
    imagecodecs.jpeg8_decode(trial + b"\xff\xd9")


def read_coefficients(stream: JpegStream) -> list[np.ndarray]:
    """Each component's quantised coefficients, as (rows, columns, 8, 8)."""
    check_length(stream)
    _check_header(stream)
    planes = [np.zeros((*blocks, 8, 8), np.int16) for blocks in stream.blocks]
    pointers = [ctypes.c_void_p(plane.ctypes.data) for plane in planes] + [None] * (6 - len(planes))
    printed = bytearray()
    with tempfile.NamedTemporaryFile(prefix="ppsd-", suffix=".jpg") as file:
        file.write(stream.coded)
        file.flush()
        with captured_stderr(printed):
            succeeded = _library().read_jpeg_dct(os.fsencode(file.name), *pointers)
    if not succeeded:
        cause = printed.decode(errors="replace").strip().rpartition("\n")[2]
        raise UnreadableError(f"damaged: {cause or 'libjpeg cannot read it'}")
    if from_other_threads := _WARNING.sub(b"", printed):
        os.write(2, from_other_threads)
    for warning in _WARNING.findall(printed):
        if not stream.is_closed or b"premature end" in warning.lower():
            raise UnreadableError(CUT_OFF if not stream.is_closed else "cut off or damaged: its data ends early")
        if not _HARMLESS.search(warning):
            raise UnreadableError(f"damaged: {warning.decode().strip()}")
    return planes
