"""What the networks see of a picture. Training and restoring share it, so a change here outdates all weights."""

import math
from dataclasses import dataclass, replace

import numpy as np

FAMILIES = ("jpeg", "wavelet9", "wavelet5", "webp", "avif", "heic", "hevc", "lossless")
LAYOUTS = ("grey", "ycc", "rgb")
CONDITIONS = len(FAMILIES) + len(LAYOUTS) + 7
PAST_CONDITIONS = 3
CHANNELS = 16

_RED, _BLUE = 0.299, 0.114
TO_RGB = np.array(
    [
        [1, 0, 2 - 2 * _RED],
        [1, -_BLUE * (2 - 2 * _BLUE) / (1 - _RED - _BLUE), -_RED * (2 - 2 * _RED) / (1 - _RED - _BLUE)],
        [1, 2 - 2 * _BLUE, 0],
    ],
    np.float32,
)


@dataclass(frozen=True)
class Past:
    """Damage from before a picture's last coding."""

    coarseness: float  # of a JPEG that does as much harm
    zoom: float = 1.0  # by which the picture was scaled since
    blockiness: float = 1.0  # 1 for JPEG, 0 for codecs that smooth their blocks' edges
    share: float = 1.0  # of the blind network in the result; the rest is restored as if there were no past

    def conditions(self) -> tuple[float, float, float]:
        return math.log(self.coarseness) - 3, 2 * math.log(self.zoom), 2 * self.blockiness - 1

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

    def _low_steps(self) -> np.ndarray:
        return np.maximum(self.steps[:, (0, 0, 1, 2, 1, 0), (0, 1, 0, 0, 1, 2)].mean(axis=1), 1)

    def scales(self) -> np.ndarray:
        """About the size of the coding error in luma and the two chroma planes."""
        steps = np.hypot(self._low_steps(), self.past.coarseness) if self.past else self._low_steps()
        return (steps[[0, 1, 1]] ** 0.6 * (1, 0.6, 0.6)).astype(np.float32)

    def conditions(self) -> np.ndarray:
        (luma, chroma), logs = np.log(self._low_steps()), np.log(np.maximum(self.steps[0], 1))
        slopes = logs[2:5, 2:5].mean() - luma, logs[5:, 5:].mean() - luma, 4 * (logs[0].mean() - logs[:, 0].mean())
        kinds = [self.family == each for each in FAMILIES] + [self.layout == each for each in LAYOUTS]
        sampling = [float(each > 1) for each in self.factors]
        earlier = self.past.conditions() if self.past else ()
        return np.array([*kinds, luma - 2.5, chroma - luma, *slopes, *sampling, *earlier], np.float32)


def opponent(channels: np.ndarray) -> np.ndarray:
    """(..., 3, H, W) RGB as luma and two chroma planes around zero."""
    red, green, blue = np.moveaxis(channels, -3, 0)
    luma = green + _RED * (red - green) + _BLUE * (blue - green)
    return np.stack([luma, (blue - luma) / TO_RGB[2, 1], (red - luma) / TO_RGB[0, 2]], axis=-3)


def activity(indices: np.ndarray) -> np.ndarray:
    """From (..., 64) quantised coefficients of JPEG blocks: how many carry detail, on a scale around zero."""
    return np.log1p(np.count_nonzero(indices[..., 1:], axis=-1)).astype(np.float32) - np.float32(1.5)


def _compress(values: np.ndarray) -> np.ndarray:
    """Linear near zero, then a root: text at a fine step is hundreds of steps high."""
    return values / np.sqrt(1 + np.abs(values))


def features(restored: np.ndarray, decoded: np.ndarray, scales: np.ndarray, hint: np.ndarray | float) -> np.ndarray:
    """(N, H, W, 16) from (N, 3, H + 2, W + 2) RGB, which has a margin of one pixel.

    `scales` broadcasts to (N, 3, H, W), and `hint`, a further channel, to (N, H, W).
    """
    planes = opponent(restored)
    centre = planes[..., 1:-1, 1:-1]
    around = planes[..., :-2, 1:-1] + planes[..., 2:, 1:-1] + planes[..., 1:-1, :-2] + planes[..., 1:-1, 2:]
    inner = restored[..., 1:-1, 1:-1]
    out = np.zeros((len(centre), CHANNELS, *centre.shape[2:]), np.float32)
    out[:, :3] = centre * np.float32(1 / 48)
    out[:, 0] -= 128 / 48
    out[:, 3:6] = _compress(opponent(decoded[..., 1:-1, 1:-1] - inner) * (4 / scales))
    out[:, 6:9] = _compress((centre - 0.25 * around) * (4 / scales))
    # How near the pixel is to black or white, beyond which the original cannot lie.
    out[:, 9] = scales[:, 0] / (scales[:, 0] + 4 * inner.min(axis=1))
    out[:, 10] = scales[:, 0] / (scales[:, 0] + 4 * (255 - inner.max(axis=1)))
    out[:, 11] = hint
    out[:, 12] = 1  # tells the picture from the zeros beyond it
    return np.ascontiguousarray(np.moveaxis(out, 1, 3))


def detector_features(decoded: np.ndarray) -> np.ndarray:
    """(N, H / 2, W / 2, 16) from (N, 3, H + 1, W + 1) RGB. Differences show exact flatness and steps of one level."""
    planes = opponent(decoded)
    across, down = planes[..., :-1, 1:] - planes[..., :-1, :-1], planes[..., 1:, :-1] - planes[..., :-1, :-1]
    corners = [np.s_[..., y::2, x::2] for y in (0, 1) for x in (0, 1)]
    channels = [each[:, 0][corner] for each in (across, down) for corner in corners]
    channels += [sum(each[:, plane][corner] for corner in corners) for each in (across, down) for plane in (1, 2)]
    channels += [4 * (across[:, plane, 1::2, ::2] - across[:, plane, ::2, ::2]) for plane in (1, 2)]
    luma = planes[:, 0, :-1:2, :-1:2]
    return np.stack([*(_compress(each) / 2 for each in channels), luma / 64 - 2, np.ones_like(luma)], axis=-1)
