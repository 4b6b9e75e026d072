"""Find the JPEG that a picture once was: its block grid, tables and subsampling, from pixels alone.

On the right grid most DCT coefficients vanish, and the rest sit on multiples of their step.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ..codecs.jpeg_model import spectrum_of, standard_tables
from ..picture.codings import JpegCoding
from ..picture.colour import SEPARATE, YCBCR, undo_upsampling
from ..picture.pixels import Sample
from ..solver.dct_cells import coarseness_of

Offset = tuple[int, int]

_SEARCH_SIDE = 200
_SPARSER = 0.97
_MOST_BLOCKS = 3000
_FEWEST_LEVELS = 12  # a JPEG's waves make more; art in a few colours can lie on a lattice by chance
_MOST_UNEVEN = 2.5  # no encoder's steps differ more among the lowest frequencies
_MOST_ALIKE = 0.8  # the correlation of two frequencies
_CANDIDATES = np.arange(2, 256, dtype=np.float32)
_LOW_FREQUENCIES = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
_CHROMA_FACTORS = ((2, 2), (1, 1), (1, 2), (2, 1), (1, 4))
_BIN = 0.5
_SIZES = np.arange(0, 1040, _BIN, dtype=np.float32)
# Coefficients that round to zero say nothing about a step, so they get no vote.
_COUNTED = (_CANDIDATES[:, None] / 2 < _SIZES).astype(np.float32)
_PHASES = np.cos(2 * np.pi * _SIZES / _CANDIDATES[:, None]) * _COUNTED


def distinct_blocks(windows: Sequence[np.ndarray], offset: Offset, factors: Offset = (1, 1)) -> np.ndarray:
    """Return the spectra of the windows' distinct whole blocks."""
    spectra = [np.empty((0, 8, 8), np.float32)]
    for window in windows:
        rows, columns = (
            (side - at) // (8 * f) * 8 * f for side, at, f in zip(window.shape, offset, factors, strict=True)
        )
        if rows > 0 and columns > 0:
            samples = undo_upsampling(window[offset[0] :, offset[1] :][:rows, :columns], factors)
            spectra.append(spectrum_of(samples).reshape(-1, 8, 8))
    return without_repeats(np.concatenate(spectra))


def without_repeats(blocks: np.ndarray) -> np.ndarray:
    """Keep one block of each shape, whatever its brightness. A drawing's repeats would look like a lattice."""
    signatures = (np.rint(blocks[:, :3, :3].reshape(-1, 9)[:, 1:] * 50) * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])).sum(1)
    distinct = np.sort(np.unique(signatures, return_index=True)[1])
    return blocks[distinct[:: -(-len(distinct) // _MOST_BLOCKS) or 1]]


def likely_offsets(windows: Sequence[np.ndarray], noise: float, *, has_own_grid: bool = False) -> list[Offset]:
    """The grid on which the busiest part of the picture is clearly sparsest; or two, if one may be the file's own."""
    crops = [
        window[y : y + _SEARCH_SIDE, x : x + _SEARCH_SIDE]
        for window in windows
        for y, x in itertools.product(*(range(0, max(1, side - _SEARCH_SIDE + 1), 152) for side in window.shape))
    ]
    crop = max(crops, key=lambda each: np.minimum(np.abs(each[4::4, ::4] - each[:-4:4, ::4]), 12).sum())
    rows, columns = ((side - 7) // 8 * 8 for side in crop.shape)

    @functools.cache
    def cost(offset: Offset) -> float:
        energy = np.square(spectrum_of(crop[offset[0] :, offset[1] :][:rows, :columns]))
        return float(np.mean(energy / (energy + 4 * noise * noise)))

    if has_own_grid:
        return sorted(itertools.product(range(8), range(8)), key=cost)[:2]
    # A grid that is right along one axis is already sparser, so the axes are searched in turn.
    y = min(range(8), key=lambda y: cost((y, 0)))
    x = min(range(8), key=lambda x: cost((y, x)))
    y = min(range(8), key=lambda y: cost((y, x)))
    return [(y, x)] if cost((y, x)) < _SPARSER * cost(((y + 3) % 8, (x + 3) % 8)) else []


def _find_step(values: np.ndarray, finest: float) -> float:
    """The step of the lattice that the values lie on, or 0."""
    sizes = np.abs(values)
    counts = np.bincount(np.rint(sizes / _BIN).astype(int), minlength=len(_SIZES))[: len(_SIZES)]
    used = np.flatnonzero(counts)
    votes, voters = ((table[:, used] * counts[used]).sum(axis=1) for table in (_PHASES, _COUNTED))
    is_clear = (votes > 0.5 * voters) & (votes > 2.5 * np.sqrt(voters)) & (finest <= _CANDIDATES)
    if not is_clear.any():
        return 0.0
    # A step's divisors fit as well as it does, so a longer step wins a tie.
    step = _CANDIDATES[np.argmax(np.where(is_clear, votes * np.log(_CANDIDATES), 0))]
    multiples = np.rint(sizes / step)
    return float(np.rint(np.sum(sizes * multiples) / np.sum(multiples * multiples)))


def _find_steps(blocks: np.ndarray, finest: np.ndarray, places: Sequence[Offset]) -> np.ndarray:
    steps = np.zeros((8, 8), np.float32)
    for y, x in places:
        steps[y, x] = _find_step(blocks[:, y, x], finest[y, x])
    return steps


def _complete(found: np.ndarray, blocks: np.ndarray, table: int) -> tuple[np.ndarray, int]:
    """Fill the steps that left no trace from the most similar standard table, and give its quality."""
    known = found > 0
    # A later JPEG wears the high frequencies down most, so the lowest that were found decide.
    order = np.argsort(np.where(known, np.add.outer(np.arange(8), np.arange(8)), 99), axis=None, kind="stable")
    deciding = order[: min(12, known.sum())]
    standard = np.array([standard_tables(quality)[table] for quality in range(1, 101)])
    options = np.concatenate([standard, standard.swapaxes(1, 2)])  # the picture may have been turned
    misses = np.abs(np.log(options.reshape(-1, 64)[:, deciding] / found.ravel()[deciding]))
    is_odd_choice = np.arange(1, 201) % 5 > 0  # neighbouring qualities can tie, and people pick round ones
    best = int(np.argmin(np.minimum(misses, 0.2).sum(axis=1) + 1e-3 * is_odd_choice))
    if np.mean(misses[best] < 0.04) >= 0.75:
        return options[best], best % 100 + 1
    # With a custom table, rare large values show that a guessed step is too long.
    sizes = np.abs(blocks)
    smallest = np.where(sizes > np.maximum(0.4 * options[best], 6), sizes, np.inf).min(axis=0)
    return np.where(known, found, np.rint(np.minimum(options[best], smallest))), best % 100 + 1


def _misfit(blocks: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each block's mean squared distance from the lattice."""
    return np.mean(np.square(blocks - np.rint(blocks / steps) * steps), axis=(1, 2))


def is_synthetic(blocks: np.ndarray) -> bool:
    """Return True for blocks of so few shapes that they can lie on a lattice without any quantiser.

    A texture with a period of 8 has one value at each frequency. In a grid of labels or an enlarged map, all blocks
    have an edge or a ramp in the same place, so that one frequency follows from another.
    """
    detail = blocks.reshape(-1, 64)[:, 1:]
    if np.square(detail.mean(axis=0)).sum() > 0.8 * np.square(detail).mean(axis=0).sum():
        return True
    first, third = (np.concatenate([blocks[:, 0, each], blocks[:, each, 0]]) for each in (1, 3))
    return bool(np.sum(first * third) ** 2 > _MOST_ALIKE**2 * np.sum(first * first) * np.sum(third * third))


def off_grid(offset: Offset) -> Offset:
    """Return a grid to compare with: a JPEG's lattice vanishes there, but a lattice in clean data remains."""
    return (offset[0] + 4) % 8, (offset[1] + 4) % 8


def _busy(blocks: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return blocks[np.abs(blocks / steps).reshape(-1, 64)[:, 1:].max(axis=1) > 0.5]


def _find_luma(windows: Sequence[np.ndarray], resaved: np.ndarray | None) -> tuple[np.ndarray, int, Offset] | None:
    noise = 0.5 if resaved is None else max(0.5, coarseness_of(resaved) / 2)
    finest = np.full((8, 8), 2) if resaved is None else 1.9 * resaved
    # Rounding to 8 bits adds a variance of 1/12, and each step q of the later JPEG q^2/12.
    tolerance = 0.65 + (0 if resaved is None else np.mean(resaved[:4, :4] ** 2) / 4)
    for offset in dict.fromkeys([*likely_offsets(windows, noise, has_own_grid=resaved is not None), (0, 0)]):
        blocks = distinct_blocks(windows, offset)
        if resaved is not None and offset == (0, 0):
            # Fill the last JPEG's own cells evenly, or its lattice would be found instead.
            blocks = blocks + np.random.default_rng(0).uniform(-0.5, 0.5, blocks.shape) * resaved
        if np.count_nonzero(_find_steps(blocks, finest, _LOW_FREQUENCIES)) < 3:
            continue
        steps, quality = _complete(_find_steps(blocks, finest, list(np.ndindex(8, 8))), blocks, 0)
        busy, low_steps = _busy(blocks, steps), [steps[place] for place in _LOW_FREQUENCIES]
        if not len(busy) or is_synthetic(busy) or max(low_steps) > _MOST_UNEVEN * min(low_steps):
            continue
        misfit, control = (
            np.median(_misfit(each[:, :4, :4], steps[:4, :4])) if len(each) else np.inf
            for each in (busy, _busy(distinct_blocks(windows, off_grid(offset)), steps))
        )
        is_near = misfit < tolerance + (0.05 * coarseness_of(steps)) ** 2
        if coarseness_of(steps) >= 2.5 and is_near and (resaved is not None or 2 * misfit < control):
            return steps.astype(np.float32), quality, offset
    return None


def _find_chroma(
    windows: Sequence[np.ndarray], luma_offset: Offset, quality: int, finest: float
) -> tuple[np.ndarray, Offset, Offset]:
    """The table, factors and grid offset under which chroma lies nearest to a lattice."""
    results = []
    for factors in _CHROMA_FACTORS:
        for phase in np.ndindex(factors):
            offset = luma_offset[0] + 8 * phase[0], luma_offset[1] + 8 * phase[1]
            blocks = distinct_blocks(windows, offset, factors)
            if not len(blocks):
                continue
            tables = [standard_tables(quality)[1]]
            found = _find_steps(blocks, np.full((8, 8), finest), list(np.ndindex(4, 4)))
            if np.count_nonzero(found) >= 3:
                tables.append(_complete(found, blocks, 1)[0].astype(np.float32))
            for steps in tables:
                # Any picture is near a fine lattice, so the distance is weighed against the step.
                results.append(
                    (np.mean(np.sqrt(_misfit(blocks, steps))) / np.sqrt(steps[0, 0]), steps, factors, offset)
                )
    fallback = 0, standard_tables(quality)[1], (1, 1), luma_offset
    return min(results, key=lambda result: result[0], default=fallback)[1:]


def find_hidden_jpeg(samples: Sequence[Sample], resaved: np.ndarray | None = None) -> JpegCoding | None:
    """The earlier JPEG coding of grey or RGB samples. `resaved` is the luma table of a later, finer one."""
    channels = len(samples[0][1])
    if channels not in (1, 3) or min(samples[0][0].shape) < 32:
        return None
    colour = YCBCR if channels == 3 else SEPARATE
    planes = [colour.split(window) for _, window in samples]
    luma = _find_luma([each[0] for each in planes], resaved)
    if luma is None or len(np.unique(np.concatenate([each[0].ravel() for each in planes]))) < _FEWEST_LEVELS:
        return None
    steps, quality, offset = luma
    if channels == 1:
        return JpegCoding((steps,), ((1, 1),), colour, offset)
    chroma = [plane for each in planes[:: -(-len(planes) // 3)] for plane in each[1:]]
    table, factors, offset = _find_chroma(chroma, offset, quality, max(3, coarseness_of(steps) / 2))
    return JpegCoding((steps, table, table), ((1, 1), factors, factors), colour, offset)
