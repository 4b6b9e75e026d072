"""DICOM frames that have no coefficients to restore from: uncompressed ones, and those of lossless codecs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .codecs import SegmentCoding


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
        """Bits beside those that are stored may hold anything, and not every codec knows of the sign."""
        values = self._stored(data)
        if values.dtype.kind == "f" or values.itemsize == 8:
            return np.atleast_3d(values.astype(self.dtype))
        bits, wide = self.layout["bits_stored"], values.astype("i4" if values.itemsize <= 2 else "i8")
        least = -(2 ** (bits - 1)) if self.layout["pixel_representation"] else 0
        steps = ((wide >> self.low_bits) - least) % 2**bits
        return np.atleast_3d((steps + least).astype(self.dtype) if self.palette is None else self.palette[steps])
