"""DCT coefficients from libjpeg-turbo, through jpeglib's C library.

jpeglib's Python layer decodes each file twice, prints to stdout on failure and leaks temporary files, so its
one C function is called directly.
"""

import contextlib
import ctypes
import functools
import importlib.machinery
import importlib.util
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UnreadableError, writing


@functools.cache
def library_path() -> str | None:
    """Return the path of jpeglib's libjpeg-turbo, which reads more than its default, or None without jpeglib."""
    package = importlib.util.find_spec("jpeglib")
    folders = [str(Path(package.origin).with_name("cjpeglib"))] if package and package.origin else []
    backend = importlib.machinery.PathFinder.find_spec("cjpeglib_turbo210", folders) if folders else None
    return backend.origin if backend else None


@functools.cache
def _library() -> Any:
    return ctypes.CDLL(library_path())


def read_blocks(coded: bytes, probe: bytes, blocks: list[tuple[int, int]]) -> tuple[list[np.ndarray], str]:
    """Return each component's coefficients, and libjpeg's first warning: it prints that, and carries on.

    jpeglib crashes on any header that libjpeg rejects, so another libjpeg tries `probe`, a block under that header.
    """
    import imagecodecs

    imagecodecs.jpeg8_decode(probe)
    planes = [np.zeros((*each, 8, 8), np.int16) for each in blocks]
    pointers = [ctypes.c_void_p(plane.ctypes.data) for plane in planes] + [None] * (6 - len(planes))
    # From inside the folder, since C on Windows cannot open every path.
    with (
        writing("the temporary folder"),
        tempfile.TemporaryDirectory(prefix="ppsd-") as folder,
        contextlib.chdir(folder),
    ):
        Path("picture").write_bytes(coded)
        with Path("printed").open("wb") as capture:
            os.dup2(capture.fileno(), 2)
            succeeded = _library().read_jpeg_dct(b"picture", *pointers)
            os.dup2(1, 2)
        printed = Path("printed").read_text(errors="replace").strip()
    if not succeeded:
        raise UnreadableError(f"damaged: {(printed.splitlines() or ['libjpeg cannot read it'])[-1]}")
    return planes, printed
