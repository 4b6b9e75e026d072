"""AVIF, by libavif."""

from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np

from .base import PillowCodec


@dataclass(frozen=True)
class Avif(PillowCodec):
    name = "avif"
    quality: int
    speed: int = 6

    def __post_init__(self) -> None:
        self.require_range("quality", 0, 100)
        self.require_range("speed", 0, 10)

    def save_options(self, colour: bool) -> dict[str, Any]:
        subsampling = "4:2:0" if colour else "4:0:0"
        tiling = {"autotiling": False, "max_threads": 1}
        return {"quality": self.quality, "speed": self.speed, "subsampling": subsampling, **tiling}

    def decode_grey(self, data: bytes) -> np.ndarray:
        return imagecodecs.avif_decode(data, numthreads=1)
