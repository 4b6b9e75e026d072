"""Plain measures of a region, which tell drawings, patterns and faint data from a damaged photo."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..picture.geometry import Box, spread_boxes
from ..solver.dct_cells import QuantisedPlane
from .view import View

_LONGEST_PERIOD = 32  # of an exact repeat
_COARSEST_SCREEN = 14  # pixels from one printed dot to the next
_IS_DETAIL = np.add.outer(np.arange(8), np.arange(8)) >= 3


@dataclass(frozen=True)
class Looks:
    grain: float  # of the pixels that differ from one of two neighbours, the share that differ from both
    repeats_exactly: bool
    periodic_share: float  # of the gradient's energy, in a few sharp frequencies
    periodic_amplitude: float  # of those frequencies, in levels
    span: float  # from the darkest to the brightest, but for outliers


def _grain(windows: Sequence[np.ndarray]) -> float:
    either = both = 0
    for rgb in windows:
        across, down = (rgb[:, 1:, 1:] != rgb[:, 1:, :-1]).any(axis=0), (rgb[:, 1:, 1:] != rgb[:, :-1, 1:]).any(axis=0)
        either, both = either + int((across | down).sum()), both + int((across & down).sum())
    return both / max(either, 1)


def _repeats_exactly(windows: Sequence[np.ndarray]) -> bool:
    return any(
        all(np.array_equal(rgb[..., period:], rgb[..., :-period]) and np.ptp(rgb[1]) for rgb in windows)
        for period in range(1, min(_LONGEST_PERIOD, windows[0].shape[2] // 3) + 1)
    )


def _periodic_energy(plane: np.ndarray) -> tuple[float, float]:
    """A pixel's squared gradient: the part in the strongest two-hundredth of the frequencies, and all of it."""
    taper = np.outer(*(np.hanning(side + 1)[1:-1] for side in plane.shape))
    gradients = np.diff(plane, axis=0)[:, 1:], np.diff(plane, axis=1)[1:]
    power = sum(np.abs(np.fft.rfft2(each * taper)) ** 2 for each in gradients) * 2 / (taper.size * (taper**2).sum())
    is_fine = np.hypot(np.fft.fftfreq(len(taper))[:, None], np.fft.rfftfreq(taper.shape[1])) > 1 / _COARSEST_SCREEN
    return float(np.sort(power[is_fine])[-is_fine.sum() // 200 :].sum()), float(np.sum(power))


def looks_of(view: View, box: Box) -> Looks:
    windows = [view.rgb(each.moved(box)) for each in spread_boxes(box.shape, 128, 4)]
    periodic, whole = np.mean([_periodic_energy(rgb[1]) for rgb in windows], axis=0)
    values = np.concatenate([rgb[:, ::2, ::2].reshape(3, -1) for rgb in windows], axis=1)
    span = np.ptp(np.quantile(values, (0.001, 0.999), axis=1), axis=0).max()
    return Looks(_grain(windows), _repeats_exactly(windows), periodic / max(whole, 1e-9), periodic**0.5, float(span))


def ones_ratio(view: View) -> float:
    """How many of a JPEG's finer coefficients are 1, against what the counts of 2 and 3 foretell."""
    counts, source = np.ones(4), view.source
    for box in spread_boxes(view.shape, 256, 3):
        luma = source.loader(box.grown(0, source.grid).clipped(view.whole))().planes[0]
        assert isinstance(luma, QuantisedPlane)
        counts += np.bincount(np.rint(np.abs(luma.indices[..., _IS_DETAIL])).astype(int).ravel(), minlength=4)[:4]
    return float(counts[1] * counts[3] / counts[2] ** 2)
