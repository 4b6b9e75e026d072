"""A plane as JPEG stores it."""

from dataclasses import dataclass

import numpy as np

from ..kernels.block_dct import inverse_block_dct

LEVEL_SHIFT = 128.0


@dataclass(frozen=True)
class QuantisedPlane:
    indices: np.ndarray  # (rows, columns, 8, 8) whole numbers
    steps: np.ndarray  # (8, 8), on the scale 0..255
    factors: tuple[int, int] = (1, 1)  # pixels per sample, down and across
    level_shift: float = LEVEL_SHIFT

    @property
    def coarseness(self) -> float:
        """The mean of the six lowest-frequency steps."""
        return float(self.steps[(0, 0, 1, 2, 1, 0), (0, 1, 0, 0, 1, 2)].mean())

    def centres(self) -> np.ndarray:
        """The middle of each coefficient's cell, with the level shift put back."""
        centres = np.multiply(self.indices, self.steps, dtype=np.float32, order="C")
        centres[..., 0, 0] += 8 * self.level_shift
        return centres

    def decode(self) -> np.ndarray:
        return inverse_block_dct(self.centres())
