"""JPEG's coefficients, recovered from decoded pixels by quantising them again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codecs.jpeg_model import nearest_quality, spectrum_of, standard_tables
from ...solver.dct_cells import QuantisedPlane, coarseness_of
from ...solver.planes import CodedPlane, decode_planes
from ..colour import ColourSpace, undo_upsampling
from ..facts import CodingFacts
from ..geometry import Box, Grid
from ..pixels import Coding

HALO = 16
_TRUSTED = 0.35  # in steps: a block with a coefficient farther than this from the lattice is not rounded
_UNCLIPPING_ROUNDS = 6
_SUBSAMPLING = {(1, 1): "4:4:4", (1, 2): "4:2:2", (2, 2): "4:2:0", (2, 1): "4:4:0", (1, 4): "4:1:1"}


def describe_subsampling(factors: Sequence[tuple[int, int]]) -> str | None:
    if len(factors) < 3:
        return None
    is_usual = factors[0] == (1, 1) and factors[1] == factors[2] and factors[1] in _SUBSAMPLING
    return _SUBSAMPLING[factors[1]] if is_usual else ", ".join(f"{x}x{y}" for y, x in factors)


def _round_where_it_fits(indices: np.ndarray) -> np.ndarray:
    """Blocks that were cropped or painted over stay as they are: rounding would damage them anew."""
    rounded = np.rint(indices)
    fits = np.abs(indices - rounded).max(axis=(2, 3), keepdims=True) < _TRUSTED
    return np.where(fits, rounded, indices)


@dataclass(frozen=True)
class JpegCoding(Coding):
    steps: tuple[np.ndarray, ...]
    factors: tuple[tuple[int, int], ...]
    colour: ColourSpace
    offset: tuple[int, int] = (0, 0)
    halo = HALO

    @property
    def grid(self) -> Grid:
        down, across = (8 * math.lcm(*(each[axis].numerator for each in self.factors)) for axis in (0, 1))
        return Grid((down, across), self.offset)

    def describe(self) -> CodingFacts:
        quality = nearest_quality(self.steps[0])
        return CodingFacts(
            "jpeg",
            quality=quality,
            tables="standard" if np.array_equal(standard_tables(quality)[0], self.steps[0]) else "custom",
            step=round(coarseness_of(self.steps[0]), 2),
            subsampling=describe_subsampling(self.factors),
        )

    def _quantised(self, channels: list[np.ndarray], rounding: Any) -> list[CodedPlane]:
        parts = zip(self.colour.split(channels), self.steps, self.factors, strict=True)
        return [
            QuantisedPlane(rounding(spectrum_of(undo_upsampling(plane, factors)) / steps), steps, factors)
            for plane, steps, factors in parts
        ]

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        clipped = [(np.nonzero(each <= 0), np.nonzero(each >= 255)) for each in channels]
        if any(low[0].size or high[0].size for low, high in clipped):
            # The decoder cut off what lay beyond black and white. Put back what the lattice suggests.
            channels = [each.copy() for each in channels]
            for _ in range(_UNCLIPPING_ROUNDS):
                guesses = self.colour.merge(decode_planes(self._quantised(channels, np.rint), box.shape))
                for channel, guess, (low, high) in zip(channels, guesses, clipped, strict=True):
                    channel[low], channel[high] = np.minimum(guess[low], 0), np.maximum(guess[high], 255)
        return self._quantised(channels, _round_where_it_fits)
