"""What a decoded picture shows of its coding error. Fitting and estimating share it, so a change needs a refit.

Off the file's block grid, the picture's spectrum is a blurred copy of the original's. The error that the file's
quantiser would make on it is a first guess, and the shape of the spectrum tells how to correct that guess.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..codecs.jpeg_model import spectrum_of, standard_tables
from ..solver.dct_cells import coarseness_of
from ..solver.features import Past
from ..solver.planes import CodedPlane
from ..solver.wavelet_cells import WaveletPlane

FAMILIES = ("jpeg", "wavelet9", "wavelet5", "webp", "avif", "heic", "hevc")
_FREQUENCY = np.add.outer(np.arange(8), np.arange(8)).ravel()
_BANDS = np.array([_FREQUENCY <= 2, (_FREQUENCY > 2) & (_FREQUENCY <= 6), _FREQUENCY > 6]) & (_FREQUENCY > 0)
_CAPS = (0.08, 0.29, 1.0, 4.0)  # in steps; the second is the error of a uniform quantiser
_WAVELET_SIZES = (0.4, 1.4, 2.8)  # in steps
_GAPLESS_STEP = 1.5  # of a wavelet plane that is coded too finely for its step to be measured
_ROUNDING = 0.1  # about the squared error that 8 bits add


@dataclass(frozen=True)
class ErrorFeatures:
    """Of one plane, or of luma and two chroma planes."""

    first_guess: float  # of the mean squared error
    values: np.ndarray


def _steps(plane: CodedPlane) -> np.ndarray:
    has_no_gap = isinstance(plane, WaveletPlane) and not any(plane.edges)
    return np.broadcast_to(np.float32(_GAPLESS_STEP if has_no_gap else plane.quantiser[1]), (8, 8))


def _off_grid_blocks(samples: np.ndarray) -> np.ndarray:
    if min(samples.shape) >= 16:
        rows, columns = (len(samples) - 3) // 8 * 8, (samples.shape[1] - 5) // 8 * 8
        samples = samples[3 : 3 + rows, 5 : 5 + columns]
    return spectrum_of(samples).reshape(-1, 64)


def _capped_energies(windows: Sequence[CodedPlane], steps: np.ndarray) -> np.ndarray:
    """[cap, band]: the mean energy of a pixel, if no coefficient counted for more than the cap."""
    energy = np.square(np.concatenate([_off_grid_blocks(each.decode()) for each in windows]))
    by_frequency = np.array([np.minimum(energy, np.square(cap * steps.ravel())).mean(axis=0) for cap in _CAPS])
    return (by_frequency[:, None] * _BANDS).mean(axis=2, dtype=np.float64)


def _coded_wavelets(plane: WaveletPlane) -> np.ndarray:
    """[level, size]: the share of small, middling and large coefficients, times the squared step."""
    step, levels = _steps(plane)[0, 0], np.ones((plane.wavelet.levels, 2, 2))
    levels *= np.minimum(np.arange(1, len(levels) + 1), 3)[:, None, None]
    levels[:, 0, 0] = 0
    sizes = np.abs(plane.wavelet.forward(plane.samples)).ravel() / step
    coded = np.flatnonzero(sizes > _WAVELET_SIZES[0])
    level = plane.wavelet.spread(levels, plane.shape).ravel()[coded].astype(int)
    counts = np.bincount(3 * level + np.digitize(sizes[coded], _WAVELET_SIZES[1:]), minlength=12)
    return counts[3:] / sizes.size * float(step) ** 2


def _wavelet_features(planes: Sequence[Sequence[CodedPlane]], first_guess: float) -> list[float]:
    """JPEG 2000's step is measured only roughly, so its rate and its own coefficients count too."""
    wavelets = [[each for each in windows if isinstance(each, WaveletPlane)] for windows in planes]
    if not wavelets[0]:
        return [0.0] * 10
    coded = sum(np.mean([_coded_wavelets(each) for each in windows], axis=0) for windows in wavelets)
    rate = sum(np.mean([each.bpp / np.prod(each.factors) for each in windows]) for windows in wavelets)
    return [*np.log(coded / first_guess + 0.02), np.log(rate + 0.02)]


def error_features(planes: Sequence[Sequence[CodedPlane]], past: Past | None) -> ErrorFeatures:
    """`planes` holds, for each of one or three planes, its windows."""
    own = steps = [_steps(windows[0]) for windows in planes]
    if past:
        # The detector names a coarseness even where it hardly believes in any damage.
        expected = past.certainty * past.coarseness
        earlier = standard_tables(50) * np.float32(expected / coarseness_of(standard_tables(50)[0]))
        steps = [np.hypot(each, earlier[min(number, 1)]) for number, each in enumerate(own)]
    luma, *chromas = (_capped_energies(*each) for each in zip(planes, steps, strict=True))
    chroma = sum(chromas, np.zeros_like(luma))
    first_guess = float((luma + chroma)[1].sum() + sum(each[0, 0] ** 2 for each in steps) / (12 * 64) + _ROUNDING)
    coarseness, last = coarseness_of(steps[0]), planes[-1][0]
    ratios = np.array([coarseness_of(steps[-1]), steps[0][4:, 4:].mean(), coarseness_of(own[0])]) / coarseness
    values = [
        *np.log(np.ravel([luma, chroma]) / first_guess + 1e-3),
        *np.log([first_guess, coarseness, *ratios, float(np.prod(last.factors))]),
        bool(chromas),
        *(last.quantiser[0] == each for each in FAMILIES),
        *(past.certainty * np.array([1, np.log(past.zoom), past.blockiness, past.certainty]) if past else np.zeros(4)),
        *_wavelet_features(planes, first_guess),
    ]
    return ErrorFeatures(first_guess, np.array(values, np.float64))


def lacks_lowest_bits(pixels: np.ndarray) -> bool:
    """Whether (H, W, C) whole numbers come from a reversible wavelet that was cut short.

    The finest diagonal band is cut first. Wherever a lossless picture varies gently, that band holds many ones.
    """
    channels = np.moveaxis(pixels.astype(np.int32), 2, 0)
    for plane in (channels[1], channels[2] - channels[1]) if len(channels) >= 3 else channels[:1]:
        across, down = np.abs(np.diff(plane, axis=1))[1:], np.abs(np.diff(plane, axis=0))[:, 1:]
        gentle = np.count_nonzero((across * down > 0) & (across + down <= 6))
        rows = plane[1:-1] - (plane[:-2] + plane[2:] >> 1)
        is_one = np.abs(rows[:, 1:-1] - (rows[:, :-2] + rows[:, 2:] >> 1)) == 1
        if 4 * min(np.count_nonzero(is_one[y::2, x::2]) for y, x in np.ndindex(2, 2)) < 0.3 * gentle - 50:
            return True
    return False
