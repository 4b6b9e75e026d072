"""Full-reference quality measures, for (H, W) or (H, W, C) images on the scale 0..255."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

Metric = Callable[[np.ndarray, np.ndarray], float]  # of the original and an image


def _decibels(error: float) -> float:
    return 10 * math.log10(255**2 / error) if error > 0 else math.inf


def _squared_error(original: np.ndarray, image: np.ndarray) -> float:
    return float(np.mean(np.square(np.subtract(original, image, dtype=np.float64))))


def psnr(original: np.ndarray, image: np.ndarray) -> float:
    return _decibels(_squared_error(original, image))


def ssim(original: np.ndarray, image: np.ndarray) -> float:
    """Return the SSIM of Wang, Bovik, Sheikh and Simoncelli (2004): 11x11 Gaussian windows, averaged over channels."""
    border = min(5, (min(original.shape[:2]) - 1) // 2)

    def mean(values: np.ndarray) -> np.ndarray:
        height, width = values.shape
        return ndimage.gaussian_filter(values, 1.5, radius=5)[border : height - border, border : width - border]

    scores = []
    for channel in range(np.atleast_3d(image).shape[2]):
        a, b = (np.atleast_3d(each)[..., channel].astype(np.float64) for each in (original, image))
        mean_a, mean_b = mean(a), mean(b)
        product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
        brightness = (2 * product + 2.55**2) / (squares + 2.55**2)
        structure = (2 * (mean(a * b) - product) + 7.65**2) / (mean(a * a + b * b) - squares + 7.65**2)
        scores.append(np.mean(brightness * structure))
    return float(np.mean(scores))


def psnr_b(original: np.ndarray, image: np.ndarray) -> float:
    """Return the PSNR-B of Yim and Bovik (2011), which penalises steps that are larger on the 8x8 grid than off it."""
    sums, counts = np.zeros(2), np.zeros(2)
    for axis in (0, 1):
        steps = np.square(np.diff(np.moveaxis(image, axis, 0).astype(np.float64), axis=0))
        on_grid = steps[7::8]
        sums += on_grid.sum(), steps.sum() - on_grid.sum()
        counts += on_grid.size, steps.size - on_grid.size
    on, off = sums / np.maximum(counts, 1)
    weight = 3 / math.log2(max(2, min(image.shape[:2])))
    return _decibels(_squared_error(original, image) + weight * max(0, on - off))


@dataclass(frozen=True)
class Scores:
    psnr: float
    ssim: float
    psnr_b: float

    @classmethod
    def of(cls, original: np.ndarray, image: np.ndarray) -> "Scores":
        return cls(psnr(original, image), ssim(original, image), psnr_b(original, image))
