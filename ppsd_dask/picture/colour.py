"""Between the channels that a viewer shows and the planes that a codec works on. Both are on the scale 0..255."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.filters import correlate, enlarge, fit_to, mixed, shrink

Matrix = tuple[tuple[float, ...], ...]


@functools.lru_cache(16)
def _inverse(matrix: Matrix) -> tuple[np.ndarray, bool]:
    """Return a matrix's inverse, and whether all channels of a grey pixel equal the first plane."""
    inverse = np.linalg.inv(matrix)
    return inverse, np.allclose(inverse[:, 0], 1)


@dataclass(frozen=True)
class ColourSpace:
    matrix: Matrix | None = None  # RGB to luma and two chroma planes, which are centred on 128
    inverted: tuple[int, ...] = ()  # channels that are stored as 255 minus their value

    @property
    def has_chroma(self) -> bool:
        return self.matrix is not None

    @property
    def is_ycbcr(self) -> bool:
        """Whether it is JPEG's YCbCr."""
        return self == YCBCR

    def _invert(self, channels: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [255 - each if number in self.inverted else each for number, each in enumerate(channels)]

    def split(self, channels: Sequence[np.ndarray]) -> list[np.ndarray]:
        planes = self._invert(channels)
        if self.matrix:
            planes[:3] = mixed(np.array(self.matrix), planes[:3], np.array([0, 128, 128]))
        return planes

    def merge(self, planes: Sequence[np.ndarray]) -> list[np.ndarray]:
        channels = list(planes)
        if self.matrix:
            inverse, has_luma = _inverse(self.matrix)
            channels[:3] = mixed(inverse, planes[:3], -inverse @ (0, 128, 128))
            # Rounding must not give a grey pixel a colour.
            if has_luma and (is_grey := (np.abs(planes[1] - 128) < 0.01) & (np.abs(planes[2] - 128) < 0.01)).any():
                for channel in channels[:3]:
                    np.copyto(channel, planes[0], where=is_grey)
        return self._invert(channels)


def _ycbcr(red: float, blue: float) -> ColourSpace:
    luma = np.array([red, 1 - red - blue, blue])
    rows = luma, ((0, 0, 1) - luma) / (2 - 2 * blue), ((1, 0, 0) - luma) / (2 - 2 * red)
    return ColourSpace(tuple(tuple(row.tolist()) for row in rows))


SEPARATE = ColourSpace()
YCBCR = _ycbcr(0.299, 0.114)
# JPEG 2000's reversible transform, with the differences halved to fit the range.
REVERSIBLE = ColourSpace(((0.25, 0.5, 0.25), (0, -0.5, 0.5), (0.5, -0.5, 0)))


def from_matrix_code(code: int) -> ColourSpace:
    """Return the colour space of an ITU-T H.273 matrix code. Decoders take BT.601 when the code is unspecified."""
    return {0: SEPARATE, 1: _ycbcr(0.2126, 0.0722), 9: _ycbcr(0.2627, 0.0593)}.get(code, YCBCR)


def from_video_range(planes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Expand luma from 16..235, and any chroma from 16..240, to 0..255."""
    return [(planes[0] - 16) * (255 / 219), *((each - 128) * (255 / 224) + 128 for each in planes[1:])]


def undo_upsampling(plane: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """Return the samples from which a decoder made `plane`, whether it repeated or interpolated them."""
    means = shrink(plane, factors)
    if factors == (1, 1):
        return means
    # Interpolating and then averaging filters by (1/8, 3/4, 1/8); these taps invert that.
    inverse = np.sqrt(2) * (np.sqrt(8) - 3) ** np.abs(np.arange(-3, 4))
    sharpened = correlate(means, *(inverse / inverse.sum() if factor > 1 else np.ones(1) for factor in factors))
    repeated = means.repeat(int(factors[0]), 0).repeat(int(factors[1]), 1)
    misses = [np.abs(fit_to(guess, plane.shape) - plane).mean() for guess in (repeated, enlarge(sharpened, factors))]
    return means if misses[0] <= misses[1] else sharpened
