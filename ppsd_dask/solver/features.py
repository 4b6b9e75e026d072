"""What the networks see of a picture. Training and restoring share it, so a change here outdates all weights."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.jit import kernel
from ..kernels.simd import absolute, load, square_root, store, where_less

FAMILIES = ("jpeg", "wavelet9", "wavelet5", "webp", "avif", "heic", "hevc", "lossless")
LAYOUTS = ("grey", "ycc", "rgb")
CONDITIONS = len(FAMILIES) + len(LAYOUTS) + 7
PAST_CONDITIONS = 3
CHANNELS = 16
_LEAST_OWN_STEP = 7.0  # with it, a strength of 2 assumes an earlier JPEG of quality 50 or less

_RED, _BLUE = 0.299, 0.114
TO_LUMA = np.array([_RED, 1 - _RED - _BLUE, _BLUE], np.float32)
TO_RGB = np.array(
    [
        [1, 0, 2 - 2 * _RED],
        [1, -_BLUE * (2 - 2 * _BLUE) / (1 - _RED - _BLUE), -_RED * (2 - 2 * _RED) / (1 - _RED - _BLUE)],
        [1, 2 - 2 * _BLUE, 0],
    ],
    np.float32,
)
_FROM_RGB = np.linalg.inv(TO_RGB).T


@dataclass(frozen=True)
class Past:
    """Damage from before a picture's last coding."""

    coarseness: float  # of a JPEG that does as much harm
    zoom: float = 1.0  # by which the picture was scaled since
    blockiness: float = 1.0  # 1 for JPEG, 0 for codecs that smooth their blocks' edges
    certainty: float = 1.0  # the blind network's share of the result; the rest is restored as if there were no past

    def conditions(self) -> tuple[float, float, float]:
        return math.log(self.coarseness) - 3, 2 * math.log(self.zoom), 2 * self.blockiness - 1

    def strengthened(self, strength: float, own_step: float) -> "Past":
        """Return the history with which all damage, the last coding's included, is `strength` times as coarse."""
        # A fine last coding says little about how dirty an image is, so it counts as a middling one.
        added = (strength**2 - 1) * max(own_step, _LEAST_OWN_STEP) ** 2
        return replace(self, coarseness=math.sqrt((strength * self.coarseness) ** 2 + added))

    @classmethod
    def from_conditions(cls, level: float, size: float, kind: float) -> "Past":
        return cls(math.exp(level + 3), math.exp(size / 2), min(max((kind + 1) / 2, 0), 1))


@dataclass(frozen=True)
class Setting:
    """How a picture's planes were coded."""

    family: str
    layout: str
    steps: np.ndarray  # (2, 8, 8): of the first and the last plane, by frequency
    factors: tuple[int, int]  # of the last plane
    past: Past | None = None

    def transposed(self) -> "Setting":
        return replace(self, steps=self.steps.swapaxes(1, 2), factors=self.factors[::-1])

    def with_past_in_its_steps(self) -> "Setting":
        """Return the one coding that does as much harm as this one and its past together."""
        return replace(self, steps=np.hypot(self.steps, self.past.coarseness), past=None) if self.past else self

    def low_steps(self) -> np.ndarray:
        """Return the mean of the six lowest frequencies' steps, in the first and the last plane."""
        return np.maximum(self.steps[:, (0, 0, 1, 2, 1, 0), (0, 1, 0, 0, 1, 2)].mean(axis=1), 1)

    def scales(self) -> np.ndarray:
        """About the size of the coding error in luma and the two chroma planes."""
        steps = np.hypot(self.low_steps(), self.past.coarseness) if self.past else self.low_steps()
        return (steps[[0, 1, 1]] ** 0.6 * (1, 0.6, 0.6)).astype(np.float32)

    def conditions(self) -> np.ndarray:
        (luma, chroma), logs = np.log(self.low_steps()), np.log(np.maximum(self.steps[0], 1))
        slopes = logs[2:5, 2:5].mean() - luma, logs[5:, 5:].mean() - luma, 4 * (logs[0].mean() - logs[:, 0].mean())
        kinds = [self.family == each for each in FAMILIES] + [self.layout == each for each in LAYOUTS]
        sampling = [float(each > 1) for each in self.factors]
        earlier = self.past.conditions() if self.past else ()
        return np.array([*kinds, luma - 2.5, chroma - luma, *slopes, *sampling, *earlier], np.float32)


def luma_of(channels: np.ndarray) -> np.ndarray:
    """Of (..., 3, H, W) RGB."""
    red, green, blue = np.moveaxis(channels, -3, 0)
    return green + _RED * (red - green) + _BLUE * (blue - green)


def opponent(channels: np.ndarray) -> np.ndarray:
    """(..., 3, H, W) RGB as luma and two chroma planes around zero."""
    (red, _, blue), luma = np.moveaxis(channels, -3, 0), luma_of(channels)
    return np.stack([luma, (blue - luma) / TO_RGB[2, 1], (red - luma) / TO_RGB[0, 2]], axis=-3)


def activity(indices: np.ndarray) -> np.ndarray:
    """From (..., 64) quantised coefficients of JPEG blocks: how many carry detail, on a scale around zero."""
    return np.log1p(np.count_nonzero(indices[..., 1:], axis=-1)).astype(np.float32) - np.float32(1.5)


@kernel
def _fill(
    restored: np.ndarray, decoded: np.ndarray, hint: np.ndarray, mix: np.ndarray, top: int, out: np.ndarray
) -> None:
    """A pixel's features are one vector: the rows of `mix`, weighed by what is known about the pixel."""
    height, width = hint.shape
    for y in range(top, top + len(out)):
        above, below = np.uint64(max(y - 1, 0)), np.uint64(min(y + 1, height - 1))
        for x in range(width):
            left, right = np.uint64(max(x - 1, 0)), np.uint64(min(x + 1, width - 1))
            sums = load(mix, 9 * CHANNELS) + load(mix, 10 * CHANNELS) * hint[y, x]
            for c in range(3):
                here = restored[c, y, x]
                around = restored[c, above, x] + restored[c, below, x] + restored[c, y, left] + restored[c, y, right]
                sums = sums + load(mix, c * CHANNELS) * here + load(mix, (3 + c) * CHANNELS) * (decoded[c, y, x] - here)
                sums = sums + load(mix, (6 + c) * CHANNELS) * (here - np.float32(0.25) * around)
            red, green, blue = restored[0, y, x], restored[1, y, x], restored[2, y, x]
            room = load(mix, 11 * CHANNELS) * min(red, green, blue)
            room = room + load(mix, 12 * CHANNELS) * (np.float32(255) - max(red, green, blue))
            divisor = where_less(0.0, load(mix, 13 * CHANNELS), square_root(1 + absolute(sums)), 1 + room)
            store(out, ((y - top) * width + x) * CHANNELS, sums / divisor)


class Features:
    """What a restoring network sees of each pixel, from (3, H, W) RGB and `scales`, the size of the coding errors.

    ======  ========================================================================================
    0 to 2  the restored luma and chroma
    3 to 5  the decoded ones less those, in coding errors, and compressed to x / sqrt(1 + |x|)
    6 to 8  the restored ones less the mean of their four neighbours, likewise
    9, 10   how near the pixel is to black and to white, beyond which the original cannot lie
    11      `hint`
    12      one, which tells the picture from the zeros beyond it
    ======  ========================================================================================

    Differences are compressed because text at a fine step is hundreds of steps high.
    """

    def __init__(self, restored: np.ndarray, decoded: np.ndarray, hint: np.ndarray, scales: np.ndarray) -> None:
        self.pictures = [np.ascontiguousarray(each, np.float32) for each in (restored, decoded, hint)]
        self.mix = mix = np.zeros((14, CHANNELS), np.float32)
        mix[:3, :3] = _FROM_RGB / 48
        mix[3:6, 3:6] = mix[6:9, 6:9] = _FROM_RGB * (4 / scales)
        mix[9, 0], mix[9, (9, 10, 12)], mix[10, 11] = -128 / 48, 1, 1
        mix[11, 9] = mix[12, 10] = 4 / scales[0]
        mix[13, 3:9] = 1

    def rows(self, top: int, count: int) -> np.ndarray:
        """(count, W, 16)"""
        out = np.empty((count, self.pictures[0].shape[2], CHANNELS), np.float32)
        _fill(*self.pictures, self.mix, top, out)
        return out


@kernel
def _fill_differences(planes: np.ndarray, out: np.ndarray) -> None:
    for y in range(0, 2 * out.shape[0], 2):
        for x in range(0, 2 * out.shape[1], 2):
            seen = out[y // 2, x // 2]
            for corner in range(4):
                row, column = y + corner // 2, x + corner % 2
                seen[corner] = planes[0, row, column + 1] - planes[0, row, column]
                seen[4 + corner] = planes[0, row + 1, column] - planes[0, row, column]
            for number in (1, 2):
                chroma = planes[number]
                here, right, below, both = chroma[y, x], chroma[y, x + 1], chroma[y + 1, x], chroma[y + 1, x + 1]
                seen[7 + number] = chroma[y, x + 2] - here + chroma[y + 1, x + 2] - below
                seen[9 + number] = chroma[y + 2, x] - here + chroma[y + 2, x + 1] - right
                seen[11 + number] = 4 * (both - below - right + here)
            differences = load(seen, 0)
            store(seen, 0, 0.5 * differences / square_root(1 + absolute(differences)))
            seen[14], seen[15] = planes[0, y, x] / 64 - 2, 1


def detector_features(decoded: np.ndarray) -> np.ndarray:
    """Return (H / 2, W / 2, 16) from (3, H + 1, W + 1) RGB. Differences show exact flatness and steps of one level.

    For each 2x2 pixels: luma's differences across and down, chroma's sums of those, chroma's diagonal difference,
    the brightness, and one.
    """
    out = np.zeros((decoded.shape[1] // 2, decoded.shape[2] // 2, CHANNELS), np.float32)
    _fill_differences(np.ascontiguousarray(opponent(decoded), np.float32), out)
    return out
