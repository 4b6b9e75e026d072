"""Find the JPEG under a palette, as in a GIF or an 8-bit PNG that was made from one.

A palette moves each DCT coefficient by several levels, dithered or not, which is too much to measure steps one by
one. So whole standard tables are tried, and all coefficients vote together.
"""

from collections.abc import Sequence

import numpy as np

from ..codecs.jpeg_model import spectrum_of, standard_tables
from ..geometry import Box
from ..kernels.filters import shrink
from ..picture.codings import JpegCoding
from ..picture.colour import SEPARATE, YCBCR
from ..picture.pixels import Sample
from ..solver.planes import CodedPlane
from .hidden_jpeg import Offset, distinct_blocks, is_synthetic, likely_offsets, off_grid

_NOISE = 4.0  # what a palette typically adds to a coefficient
_MOST_COLOURS, _MOST_GREYS = 256, 64
_FEWEST_VOTERS, _FEWEST_FREQUENCIES = 200, 5
_LEAST_AGREEMENT = 0.15  # the mean vote; without a lattice it is below 0
_MOST_DISSENT = 0.25


def _round_where_near(indices: np.ndarray) -> np.ndarray:
    """A coefficient midway between two steps could have been either, so it stays there, as do the blocks' means."""
    rounded = np.rint(indices)
    is_near = (rounded == 0) | (np.abs(indices - rounded) < 0.25)
    is_near[..., 0, 0] = False
    return np.where(is_near, rounded, indices)


class PaletteJpegCoding(JpegCoding):
    """No block lies on the lattice exactly, so each coefficient is rounded on its own."""

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        return self._quantised(channels, _round_where_near)


def _has_a_palette(samples: Sequence[Sample]) -> bool:
    colours = [sum(np.rint(each[::4, ::4]) * 256**at for at, each in enumerate(window)) for _, window in samples]
    return len(np.unique(np.concatenate(colours, axis=None))) <= (_MOST_COLOURS if samples[0][1][1:] else _MOST_GREYS)


def _votes(blocks: np.ndarray, steps: np.ndarray, noise: float = _NOISE) -> np.ndarray:
    """1 for a coefficient on the lattice, -1 for one midway, and 0 for one that is too small to tell."""
    sizes = np.abs(blocks)
    # Voting starts midway between two steps, so that sizes which merely grow rarer vote against.
    least = steps * (np.ceil(1.25 * noise / steps - 0.5) + 0.5)
    votes = np.where(sizes > least, np.cos(sizes * (2 * np.pi / steps)), 0)
    votes[..., 0, 0] = 0  # the brightness of flat blocks follows the palette alone
    return votes


def standard_quality(blocks: np.ndarray, noise: float = _NOISE) -> int | None:
    """Return the quality of the standard table that the coefficients agree with best, if they do so convincingly."""
    blocks = blocks[:: len(blocks) // 1000 + 1]

    def total(quality: int) -> float:
        return float(_votes(blocks, standard_tables(quality)[0], noise).sum())

    # Every quality up to 25 has a table that is far from the next one's. People pick round ones, which win a tie.
    rough = max((*range(5, 25), *range(25, 50, 2), 30, 40, *range(50, 81, 5)), key=total)
    quality = max(range(rough - 2, rough + 3), key=lambda each: total(each) * (1 if each % 5 else 1.02))
    votes = _votes(blocks, standard_tables(quality)[0], noise)
    voters = np.count_nonzero(votes, axis=0)
    is_agreed = voters.sum() >= _FEWEST_VOTERS and votes.sum() > _LEAST_AGREEMENT * voters.sum()
    return quality if is_agreed and np.sum(votes.sum(axis=0) > 2 * np.sqrt(voters)) >= _FEWEST_FREQUENCIES else None


def _dissent(windows: Sequence[np.ndarray], offset: Offset, steps: np.ndarray) -> float:
    """The share of voters in neighbourhoods that vote against, as the text beside a pasted picture does."""
    against = voters = 0.0
    for window in windows:
        votes = _votes(spectrum_of(window[offset[0] :, offset[1] :]), steps)
        sums, counts = (shrink(each.sum(axis=(2, 3), dtype=np.float32), (6, 6)) for each in (votes, votes != 0))
        against, voters = against + counts[sums < 0].sum(), voters + counts.sum()
    return against / voters


def _chroma_grid(windows: Sequence[np.ndarray], luma: Offset, steps: np.ndarray) -> tuple[Offset, Offset]:
    """Its offset and factors. Too little is left of its lattice to tell more than 4:2:0 from 4:4:4."""

    def agreement(grid: tuple[Offset, Offset]) -> float:
        votes = _votes(distinct_blocks(windows, *grid), steps)
        return float(votes.sum() / np.sqrt(np.count_nonzero(votes) + 1))

    halved = [((luma[0] + y, luma[1] + x), (2, 2)) for y in (0, 8) for x in (0, 8)]
    return max([*halved, (luma, (1, 1))], key=agreement)


def is_far_from_lattice(luma: np.ndarray, offset: Offset, steps: np.ndarray) -> np.ndarray:
    """Return which blocks are much farther from the lattice than the palette takes the others."""
    rows, columns = ((side - at) // 8 * 8 for side, at in zip(luma.shape, offset, strict=True))
    spectrum = spectrum_of(luma[offset[0] :, offset[1] :][:rows, :columns])
    misfit = np.sqrt(np.square(spectrum - np.rint(spectrum / steps) * steps).mean(axis=(2, 3)))
    return misfit > 2.5 * _NOISE + 2 * np.median(misfit[_votes(spectrum, steps).any(axis=(2, 3))])


def find_jpeg_under_palette(samples: Sequence[Sample]) -> PaletteJpegCoding | None:
    if not _has_a_palette(samples):
        return None
    colour = YCBCR if len(samples[0][1]) == 3 else SEPARATE
    luma, *chromas = zip(*(colour.split(window) for _, window in samples), strict=True)
    for offset in likely_offsets(luma, _NOISE):
        blocks = distinct_blocks(luma, offset)
        if not (quality := standard_quality(blocks)) or is_synthetic(blocks):
            continue
        steps, chroma_steps = standard_tables(quality)
        own, control = (_votes(each, steps).sum() for each in (blocks, distinct_blocks(luma, off_grid(offset))))
        if control > own / 4 or _dissent(luma, offset, steps) > _MOST_DISSENT:
            continue
        coding = PaletteJpegCoding((steps,), ((1, 1),), colour, offset)
        if chromas:
            start, factors = _chroma_grid([*chromas[0], *chromas[1]], offset, chroma_steps)
            coding = PaletteJpegCoding((steps, chroma_steps, chroma_steps), ((1, 1), factors, factors), colour, start)
        return coding
    return None
