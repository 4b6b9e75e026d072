"""Chroma follows luma locally: a guided filter (He, Sun and Tang, 2010), and upsampling by the same fit."""

import numpy as np

from ..kernels.filters import enlarge, fit_to, gaussian, shrink
from .tuning import Constants

# Undoes the blur of averaging and then interpolating, to first order. A fit prefers less at low quality, which
# harms colours that luma cannot tell apart.
_SHARPNESS = 1 / 8


class LinearGuide:
    """Fits chroma = slope * luma + offset in Gaussian windows; `noise` is the luma contrast to ignore."""

    def __init__(self, luma: np.ndarray, window: float, noise: float) -> None:
        self.luma, self.window = luma - 128, window
        self.mean = gaussian(self.luma, window)
        variance = gaussian(self.luma * self.luma, window) - self.mean * self.mean
        self.precision = 1 / (np.maximum(variance, 0) + noise**2)

    def fit(self, chroma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = gaussian(chroma, self.window)
        slope = (gaussian(chroma * self.luma, self.window) - mean * self.mean) * self.precision
        return slope, mean - slope * self.mean

    def filter(self, chroma: np.ndarray, gain: float) -> np.ndarray:
        """Apply the guided filter. `gain` raises the slopes, which a fit to blurred chroma underestimates."""
        slope, offset = self.fit(chroma)
        offset -= (gain - 1) * slope * self.mean
        return gain * gaussian(slope, self.window) * self.luma + gaussian(offset, self.window)


class GuidedUpsampler:
    """Interpolates chroma, then adds the detail that the same interpolation would take from luma."""

    def __init__(self, luma: np.ndarray, factors: tuple[int, int], constants: Constants) -> None:
        self.factors, self.constants = factors, constants
        self.small = shrink(luma, factors)
        self.detail = luma - self._enlarge(self.small, _SHARPNESS, luma.shape)
        self.guide = LinearGuide(self.small, constants["up_window"], constants["up_noise"])

    def _enlarge(self, plane: np.ndarray, sharpness: float, shape: tuple[int, ...]) -> np.ndarray:
        return fit_to(enlarge(plane, self.factors, sharpness), shape)

    def __call__(self, chroma: np.ndarray) -> np.ndarray:
        chroma = fit_to(chroma, self.small.shape)
        slope = self.guide.fit(chroma - 128)[0] * self.constants["up_gain"]
        result = self._enlarge(slope, 0.0, self.detail.shape) * self.detail
        result += self._enlarge(chroma, _SHARPNESS, self.detail.shape)
        return result
