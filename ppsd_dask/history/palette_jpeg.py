"""Find the JPEG under a palette, as in a GIF or an 8-bit PNG that was made from one.

A palette moves each DCT coefficient by several levels, dithered or not, which is too much to measure steps one by
one. So whole standard tables are tried, and all coefficients vote together.
"""

from collections.abc import Sequence

import numpy as np

from ..codecs.jpeg_model import standard_tables
from ..picture.codings.jpeg import JpegCoding
from ..picture.geometry import Box
from ..picture.pixels import Sample
from ..solver.planes import CodedPlane
from .hidden_jpeg import Lattice, distinct_blocks, find_coding, is_one_motif, likely_offsets

_NOISE = 4.0  # what a palette typically adds to a coefficient
_QUALITIES = range(5, 81)
_CHROMA_FACTORS = (2, 2), (1, 1)  # too little is left of chroma's lattice to tell rarer ones apart
_MOST_COLOURS, _MOST_GREYS = 256, 64
_FEWEST_VOTERS = 200
_LEAST_AGREEMENT = 0.2  # the mean vote, from -1 to 1; without a lattice it is below 0
_FEWEST_FREQUENCIES = 5


def _round_where_near(indices: np.ndarray) -> np.ndarray:
    """A coefficient midway between two steps could have been either, so it stays there."""
    rounded = np.rint(indices)
    return np.where((rounded == 0) | (np.abs(indices - rounded) < 0.25), rounded, indices)


class PaletteJpegCoding(JpegCoding):
    """No block lies on the lattice exactly, so each coefficient is rounded on its own."""

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        return self._quantised(channels, _round_where_near)


def _has_a_palette(samples: Sequence[Sample]) -> bool:
    colours = [sum(np.rint(each[::4, ::4]) * 256**at for at, each in enumerate(window)) for _, window in samples]
    return len(np.unique(np.concatenate(colours, axis=None))) <= (_MOST_COLOURS if samples[0][1][1:] else _MOST_GREYS)


def _best_quality(blocks: np.ndarray) -> int | None:
    """That of the table which the coefficients agree with best, if they do so convincingly."""
    sizes = np.abs(blocks.reshape(-1, 64))
    sizes[:, 0] = 0  # the brightness of flat blocks follows the palette alone
    block, frequency = np.nonzero(sizes > 2 * _NOISE)
    sizes, best, most = sizes[block, frequency], None, 0.0
    for quality in _QUALITIES:
        indices = sizes / standard_tables(quality)[0].ravel()[frequency]
        # Coefficients that round to zero say nothing about a step, so they get no vote.
        votes, voters = np.cos(2 * np.pi * indices[indices > 0.5]), frequency[indices > 0.5]
        if len(votes) >= _FEWEST_VOTERS and votes.sum() > max(_LEAST_AGREEMENT * len(votes), most):
            is_clear = np.bincount(voters, votes) > 2 * np.sqrt(np.bincount(voters))
            if is_clear.sum() >= _FEWEST_FREQUENCIES:
                best, most = quality, votes.sum()
    return best


def _find_luma(windows: Sequence[np.ndarray]) -> Lattice | None:
    for offset in dict.fromkeys([*likely_offsets(windows, _NOISE), (0, 0)]):
        blocks = distinct_blocks(windows, offset)
        quality = _best_quality(blocks)
        if quality and not is_one_motif(blocks):
            return Lattice(standard_tables(quality)[0], quality, offset)
    return None


def find_jpeg_under_palette(samples: Sequence[Sample]) -> JpegCoding | None:
    found = find_coding(samples, _find_luma, _CHROMA_FACTORS) if _has_a_palette(samples) else None
    return found and PaletteJpegCoding(found.steps, found.factors, found.colour, found.offset)
