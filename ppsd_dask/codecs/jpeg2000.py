"""JPEG 2000 with the 9/7 wavelet, as a raw codestream, by OpenJPEG."""

from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np

from .base import PillowCodec


@dataclass(frozen=True)
class Jpeg2000(PillowCodec):
    name = "jpeg2000"
    bpp: float

    def __post_init__(self) -> None:
        self.require_range("bpp", 0.001, 24)

    def save_options(self, colour: bool) -> dict[str, Any]:
        ratio = (24 if colour else 8) / self.bpp
        return {"quality_layers": [ratio], "irreversible": True, "no_jp2": True, "mct": int(colour)}

    def decode_grey(self, data: bytes) -> np.ndarray:
        return imagecodecs.jpeg2k_decode(data, numthreads=1)
