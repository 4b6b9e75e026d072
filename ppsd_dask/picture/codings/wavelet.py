"""JPEG 2000's planes and operating point, recovered from decoded pixels."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.wavelet import Wavelet
from ...solver.planes import CodedPlane
from ...solver.wavelet_cells import LEVELS, WaveletPlane, count_magnitudes, gap_edge, measure_tiles
from ..colour import SEPARATE, ColourSpace, undo_upsampling
from ..facts import CodingFacts
from ..geometry import Box, Grid
from ..pixels import Coding, Sample
from .jpeg import describe_subsampling

_HEADER_BITS = 8 * 140  # which each plane pays anew when the paper's method codes it alone
FINEST_EDGE = 3.5  # below this, rounding the result to 8 bits costs more than restoring gains
_LARGEST_RIPPLE, _FEWEST_RIPPLES = 3, 0.1  # in levels, and as a share of all steps between neighbours


def _is_free_of_ringing(samples: Sequence[Sample]) -> bool:
    """Flat areas and hard edges have no small coefficients either, but a quantiser would have left ripples."""
    steps = [np.abs(np.diff(window[0], axis=axis)) for _, window in samples for axis in (0, 1)]
    pairs, uneven = sum(each.size for each in steps), sum(np.count_nonzero(each) for each in steps)
    ripples = uneven - sum(np.count_nonzero(each > _LARGEST_RIPPLE) for each in steps)
    return bool(uneven < pairs / 2 and ripples < _FEWEST_RIPPLES * uneven)


@dataclass(frozen=True)
class WaveletCoding(Coding):
    factors: tuple[tuple[int, int], ...]
    bpp: float
    colour: ColourSpace = SEPARATE
    reversible: bool = False
    levels: int = LEVELS
    origin: tuple[int, int] = (0, 0)  # of the picture on the codestream's grid
    tiling: Grid | None = None  # the codestream's tiles, each of which may have its own operating point
    edges: tuple[float, ...] = ()  # each plane's typical gap edge, set by `measured`
    shares: tuple[float, ...] = ()  # each plane's part of the rate
    halo = 48

    @property
    def _small_tiles(self) -> Grid | None:
        """Tiles that a window can hold whole, and so measure one by one."""
        return self.tiling if self.tiling and max(self.tiling.size) <= 1024 else None

    @property
    def grid(self) -> Grid:
        down, across = (8 * math.lcm(*(each[axis] for each in self.factors)) for axis in (0, 1))
        return self._small_tiles or Grid((down, across), (-self.origin[0] % down, -self.origin[1] % across))

    def describe(self) -> CodingFacts:
        return CodingFacts(
            "jpeg2000",
            bpp=round(self.bpp, 3),
            step=round(self.edges[0] / 1.5, 2),
            wavelet="5/3" if self.reversible else "9/7",
            subsampling=describe_subsampling(self.factors),
        )

    @property
    def nothing_to_gain(self) -> str | None:
        if self.edges[0] >= FINEST_EDGE and self.levels:
            return None
        return "lossless, or coded so finely that there is nothing to gain"

    def _wavelet(self, box: Box, factors: tuple[int, int]) -> Wavelet:
        cuts: list[tuple[int, ...]] = [(), ()]
        for axis in (0, 1) if self.tiling else ():
            assert self.tiling
            size, first = (
                self.tiling.size[axis],
                (self.tiling.offset[axis] - box[axis] - 1) % self.tiling.size[axis] + 1,
            )
            length = -(-box.shape[axis] // factors[axis])
            lines = {-(-line // factors[axis]) for line in range(first, box.shape[axis], size)}
            cuts[axis] = tuple(sorted(line for line in lines if line < length))
        top, left = (-(-(box[axis] + self.origin[axis]) // factors[axis]) for axis in (0, 1))
        return Wavelet(self.reversible, max(self.levels, 1), (top, left), (cuts[0], cuts[1]))

    def _samples(self, channels: list[np.ndarray]) -> list[np.ndarray]:
        return [undo_upsampling(*each) for each in zip(self.colour.split(channels), self.factors, strict=True)]

    def measured(self, samples: Sequence[Sample]) -> "WaveletCoding":
        counts = np.sum(
            [
                [
                    count_magnitudes(plane, self._wavelet(box, f))
                    for plane, f in zip(self._samples(window), self.factors, strict=True)
                ]
                for box, window in samples
            ],
            axis=0,
        )
        edges = [0.0] * len(counts) if _is_free_of_ringing(samples) else [gap_edge(each) for each in counts]
        # A nearly grey picture codes too little chroma to measure; the encoder aimed at the same error there.
        edges = [edge or (edges[0] if self.colour.has_chroma else 0.0) for edge in edges]
        shares = (counts.sum(axis=1) + 1) / (counts.sum() + len(counts))
        return dataclasses.replace(self, edges=tuple(edges), shares=tuple(shares.tolist()))

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        planes: list[CodedPlane] = []
        for samples, factors, edge, share in zip(
            self._samples(channels), self.factors, self.edges, self.shares, strict=True
        ):
            wavelet = self._wavelet(box, factors)
            edges = [edge for _ in wavelet.tiles(samples.shape)]
            if self._small_tiles:
                edges = [each * (each >= FINEST_EDGE) for each in map(gap_edge, measure_tiles(samples, wavelet))]
            rate = self.bpp * share * math.prod(factors) + (1 - share) * _HEADER_BITS / samples.size
            planes.append(WaveletPlane(samples, wavelet, tuple(edges), edge or FINEST_EDGE, rate, factors))
        return planes
