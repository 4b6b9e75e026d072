"""Pixels by imagecodecs and pydicom, JPEG coefficients by jpeglib, and the headers of HEVC and AV1 by FFmpeg."""

import contextlib
import ctypes
import functools
import importlib.machinery
import importlib.util
import io
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UnreadableError, writing

JPEG, WEBP, JPEG_XL = (7, 34892), (50001, 34927), (50002, 52546)  # TIFF's compression codes
JPEG2000 = (33003, 33004, 33005, 34712)
_LERC = 34887
_OTHER_IMAGE_CODECS = (22610, 34933, 34934, _LERC, 48124)
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3  # predictors

_ELEMENT = re.compile(r"\d+\s+(\w+)\S*\s+[01]+ = (-?\d+)")

Headers = dict[str, list[int]]


def call(name: str, data: bytes, **options: Any) -> Any:
    import imagecodecs

    return getattr(imagecodecs, name)(data, **options)


@dataclass(frozen=True)
class SegmentCoding:
    """How to decode the strips or tiles of a TIFF page, without reading its tags again."""

    compression: int
    width: int
    samples: int
    dtype: str  # in the file's byte order
    bits: int
    predictor: int
    is_bit_reversed: bool
    tables: bytes | None
    jpeg_colours: tuple[Any, Any] = (None, None)  # as stored, as wanted

    def decode(self, data: bytes) -> np.ndarray:
        """Decode one strip or tile to (rows, width, samples)."""
        import imagecodecs
        from tifffile import TIFF

        if self.compression in JPEG:
            spaces = dict(zip(("colorspace", "outcolorspace"), self.jpeg_colours, strict=True))
            return np.atleast_3d(imagecodecs.jpeg8_decode(data, tables=self.tables, **spaces))
        if self.compression in WEBP:
            return imagecodecs.webp_decode(data, hasalpha=self.samples == 4)
        if self.compression not in TIFF.DECOMPRESSORS:
            raise UnreadableError(f"its compression, TIFF's number {self.compression}, is not supported")
        if self.compression == _LERC and np.dtype(self.dtype).kind == "f":
            values, is_valid = imagecodecs.lerc_decode(data, masks=True)
            values = np.atleast_3d(values)
            return values if is_valid is None else np.where(np.atleast_3d(is_valid), values, np.nan)
        decoded = TIFF.DECOMPRESSORS[self.compression](
            imagecodecs.bitorder_decode(data) if self.is_bit_reversed else data
        )
        if self.compression in (*JPEG_XL, *_OTHER_IMAGE_CODECS) and isinstance(decoded, np.ndarray):
            return np.atleast_3d(decoded)
        run, dtype = self.width * self.samples, np.dtype(self.dtype)
        if self.bits == 8 * dtype.itemsize:
            values = np.frombuffer(decoded, dtype, len(decoded) // dtype.itemsize)
        else:
            values = imagecodecs.packints_decode(decoded, "u1" if self.bits < 8 else "u2", self.bits, runlen=run)
        pixels = values[: len(values) // run * run].reshape(-1, self.width, self.samples)
        native = pixels.dtype.newbyteorder("=")
        if self.predictor == _FLOAT_DIFFERENCES:
            return imagecodecs.floatpred_decode(pixels.view(native).copy(), axis=-2)
        pixels, words = pixels.astype(native), f"u{native.itemsize}"
        return pixels.view(words).cumsum(axis=1, dtype=words).view(native) if self.predictor == _DIFFERENCES else pixels


@dataclass(frozen=True, kw_only=True)
class FrameCoding(SegmentCoding):
    syntax: str  # the transfer syntax
    function: str | None  # of imagecodecs; pydicom decodes the others
    layout: dict[str, Any]  # the image pixel module, as pydicom's decoders take it
    low_bits: int  # below those that are stored, as HighBit says
    palette: np.ndarray | None = None

    def _stored(self, data: bytes) -> np.ndarray:
        if self.function:
            import imagecodecs

            # With the room given, a frame that claims to be larger fails before any is taken.
            room = bytearray(4 * self.layout["rows"] * self.width * self.samples)
            spaces = {"colorspace": "RGB", "outcolorspace": "RGB"} if self.function == "jpeg8_decode" else {}
            return getattr(imagecodecs, self.function)(data, out=room, **spaces if self.samples == 3 else {})
        from pydicom.encaps import encapsulate
        from pydicom.pixels import get_decoder

        decoder = get_decoder(self.syntax)
        frame = encapsulate([data]) if decoder.is_encapsulated else data
        return decoder.as_array(frame, raw=True, **self.layout)[0]

    def decode(self, data: bytes) -> np.ndarray:
        """Decode one frame. Bits beside the stored ones may hold anything, and not every codec knows of the sign."""
        values = self._stored(data)
        if values.dtype.kind == "f" or values.itemsize == 8:
            return np.atleast_3d(values.astype(self.dtype))
        bits, wide = self.layout["bits_stored"], values.astype("i4" if values.itemsize <= 2 else "i8")
        least = -(2 ** (bits - 1)) if self.layout["pixel_representation"] else 0
        steps = ((wide >> self.low_bits) - least) % 2**bits
        return np.atleast_3d((steps + least).astype(self.dtype) if self.palette is None else self.palette[steps])


def trace_headers(streams: Sequence[bytes], stream_format: str) -> Headers:
    """Return each syntax element's values, in the first frame of each raw stream."""
    import av.bitstream
    import av.logging

    headers: Headers = defaultdict(list)
    av.logging.set_level(av.logging.INFO)
    for data in streams:
        with av.open(io.BytesIO(data), "r", format=stream_format, options={"probesize": "32"}) as container:
            video = container.streams.video[0]
            packet = next(container.demux(video))
            with av.logging.Capture() as log:
                av.bitstream.BitStreamFilterContext("trace_headers", video).filter(packet)
        layers = len(headers["base_q_idx"])
        for name, value in _ELEMENT.findall("".join(line for _, _, line in log)):
            headers[name].append(int(value))
        del headers["base_q_idx"][layers:-1]  # Of a layered AV1 image, the last layer is what is shown.
    return headers


def first_hevc_planes(data: bytes, bits: int) -> list[np.ndarray]:
    import av

    with av.open(io.BytesIO(data), "r", format="hevc") as container:
        stream = container.streams.video[0]
        stream.codec_context.thread_count, stream.codec_context.options = 1, {"err_detect": "explode"}
        frame: Any = next(container.decode(stream), None)
    if frame is None:
        raise UnreadableError("damaged: it holds no image")
    rows = [np.frombuffer(plane, "u1" if bits == 8 else "<u2").reshape(plane.height, -1) for plane in frame.planes]
    return [each[:, : plane.width].copy() for each, plane in zip(rows, frame.planes, strict=True)]


@functools.cache
def libjpeg_path() -> str | None:
    """Return the path of jpeglib's libjpeg-turbo, which reads more than its default, or None without jpeglib."""
    package = importlib.util.find_spec("jpeglib")
    folders = [str(Path(package.origin).with_name("cjpeglib"))] if package and package.origin else []
    backend = importlib.machinery.PathFinder.find_spec("cjpeglib_turbo210", folders) if folders else None
    return backend.origin if backend else None


@functools.cache
def _libjpeg() -> Any:
    """Load jpeglib's C library. Its Python layer decodes a file twice, prints to stdout and leaks temporary files."""
    return ctypes.CDLL(libjpeg_path())


def read_jpeg_blocks(coded: bytes, probe: bytes, blocks: list[tuple[int, int]]) -> tuple[list[np.ndarray], str]:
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
            succeeded = _libjpeg().read_jpeg_dct(b"picture", *pointers)
            os.dup2(1, 2)
        printed = Path("printed").read_text(errors="replace").strip()
    if not succeeded:
        raise UnreadableError(f"damaged: {(printed.splitlines() or ['libjpeg cannot read it'])[-1]}")
    return planes, printed
