"""Pixels by imagecodecs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import UnreadableError

JPEG, WEBP, JPEG_XL = (7, 34892), (50001, 34927), (50002, 52546)  # TIFF's compression codes
JPEG2000 = (33003, 33004, 33005, 34712)
_LERC = 34887
_OTHER_PICTURE_CODECS = (22610, 34933, 34934, _LERC, 48124)
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3  # predictors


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
        """(rows, width, samples)"""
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
        if self.compression in (*JPEG_XL, *_OTHER_PICTURE_CODECS) and isinstance(decoded, np.ndarray):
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
