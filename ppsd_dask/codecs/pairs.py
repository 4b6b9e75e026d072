"""The paper's smallest transform coder: vertical pairs of pixels, turned by 45 degrees and quantised."""

from dataclasses import dataclass

import numpy as np

from .base import Codec
from .scalar import mid_riser

ROTATION = (np.array([[1, -1], [1, 1]]) / np.sqrt(2)).astype(np.float32)


@dataclass(frozen=True)
class Pairs(Codec):
    name = "pairs"
    step: float
    area: str = "aligned"  # the paper's method probes along the pixels, or along the rotated axes

    def __post_init__(self) -> None:
        self.require_range("step", 0.01, 512)
        self.require_choice("area", ("aligned", "rotated"))

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        count, height, width = planes.shape
        pairs = np.pad(planes, ((0, 0), (0, height % 2), (0, 0)), mode="edge").reshape(count, -1, 2, width)
        upper, lower, scale = pairs[:, :, 0], pairs[:, :, 1], ROTATION[0, 0]
        total, difference = (mid_riser(each * scale, self.step) * scale for each in (upper + lower, lower - upper))
        return np.stack([total - difference, total + difference], axis=2).reshape(count, -1, width)[:, :height]
