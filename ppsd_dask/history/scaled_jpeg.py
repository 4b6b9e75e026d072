"""Prove that an image was a JPEG before it was scaled: undo the scaling, and find the quantiser's lattice.

The detector's opinion is not enough to change a lossless file, since enlarged maps and masks have block grids too.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..codecs.jpeg_model import spectrum_of
from ..geometry import Box, spread_boxes
from .hidden_jpeg import is_synthetic, without_repeats
from .palette_jpeg import standard_quality
from .view import View

_BLOCKS_ACROSS = 40  # in a window
_ZOOM_RANGE = 1.35  # by which the detector's estimate may be off
_CANDIDATES = 3
_HARMONICS = np.arange(1, 4)
_NOISE = 2.0  # what scaling and its undoing add to a coefficient
_SMOOTHING = 0.003
_FAINT = 80  # the sum of a block's coefficients, below which it hardly has any to vote
# Bicubic, which is near enough to Lanczos, and bilinear.
_FILTERS = (
    lambda x: np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, np.where(x < 2, ((2.5 - 0.5 * x) * x - 4) * x + 2, 0)),
    lambda x: np.maximum(1 - x, 0),
)


def _edge_profile(luma: np.ndarray) -> np.ndarray:
    """Return how much the gradient between each two columns stands out from its neighbours."""
    gradient = np.abs(np.diff(luma, axis=1))
    padded = np.pad(gradient, ((0, 0), (2, 2)), mode="edge")
    profile = (gradient / (gradient + padded[:, :-4] + padded[:, 4:] + 2)).mean(axis=0)
    return profile - profile.mean()


def _comb(profile: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return the profile's (periods, harmonics) Fourier coefficients. Its first entry lies between pixels 0 and 1."""
    turns = np.arange(1, len(profile) + 1) * (_HARMONICS[:, None] / periods[:, None, None])
    return (profile * np.exp(-2j * np.pi * turns)).sum(axis=2) * (periods[:, None] > 2 * _HARMONICS)


def _strength(profile: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return np.abs(_comb(profile, periods)).sum(axis=1)


def _likely_periods(profiles: list[np.ndarray], zoom: float) -> np.ndarray:
    periods = 8 * zoom * np.geomspace(1 / _ZOOM_RANGE, _ZOOM_RANGE, 300)
    strength = np.sum([_strength(each, periods) for each in profiles], axis=0)
    peaks = 1 + np.flatnonzero((strength[1:-1] > strength[:-2]) & (strength[1:-1] >= strength[2:]))
    return periods[peaks[np.argsort(-strength[peaks])[:_CANDIDATES]]]


def _pixel_centres(profile: np.ndarray, rough_period: float) -> np.ndarray:
    """Return where the JPEG's pixels lay along one axis, from one block before the window to one after it."""
    periods = rough_period * np.linspace(0.997, 1.003, 61)
    period = periods[_strength(profile, periods).argmax()]
    starts = np.linspace(0, period, 160, endpoint=False)
    folded = _comb(profile, np.array([period])) * np.exp(2j * np.pi * starts[:, None] * _HARMONICS / period)
    start = starts[folded.real.sum(axis=1).argmax()]
    return start + (np.arange(-8, 8 * int((len(profile) + 1 - start) / period) + 8) + 0.5) * period / 8


def _unscaling(centres: np.ndarray, length: int, filter_: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the matrix that best undoes scaling by this filter, for the whole blocks along one axis."""
    zoom = centres[1] - centres[0]
    scaling = filter_(np.abs(np.arange(length)[:, None] + 0.5 - centres) / max(zoom, 1))
    scaling /= scaling.sum(axis=1, keepdims=True)
    differences = np.diff(np.eye(len(centres)), axis=0)
    inverse = np.linalg.solve(scaling.T @ scaling + _SMOOTHING * differences.T @ differences, scaling.T)
    return inverse[8:-8].astype(np.float32)


def _has_a_lattice(blocks: np.ndarray) -> bool:
    """Errors of the scaling grow with a block's contrast, so the calmer blocks are asked."""
    contrast = np.abs(blocks).reshape(-1, 64)[:, 1:].sum(axis=1)
    calm = blocks[contrast <= np.quantile(contrast[contrast >= min(_FAINT, contrast.max())], 0.6)]
    return standard_quality(calm, _NOISE) is not None and not is_synthetic(calm)


def shows_a_scaled_jpeg(view: View, box: Box, zoom: float) -> bool:
    """Return True if some window of `box` has a JPEG's lattice, at a scale near `zoom`."""
    for window in spread_boxes(box.shape, round(8 * _BLOCKS_ACROSS * zoom), 2):
        luma = view.luma_in(window.moved(box))
        if min(luma.shape) < 32 * zoom * _ZOOM_RANGE:
            return False
        profiles = [_edge_profile(luma.T), _edge_profile(luma)]
        for period, filter_ in itertools.product(_likely_periods(profiles, zoom), _FILTERS):
            down, across = (_unscaling(_pixel_centres(each, period), len(each) + 1, filter_) for each in profiles)
            if _has_a_lattice(without_repeats(spectrum_of(down @ luma @ across.T).reshape(-1, 8, 8))):
                return True
    return False
