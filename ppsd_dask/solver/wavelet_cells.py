"""The interval step for JPEG 2000.

Transforming the decoded image again gives back the file's coefficients: zero, or beyond a gap around zero.
The gap's edge measures the quantiser, so no encoder is run and no rate is assumed.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..codecs.jpeg2000 import Jpeg2000
from ..denoisers.native import Search
from ..kernels.filters import shrink
from ..kernels.wavelet import Wavelet
from .interval import EVEN, ODD, IntervalStep, Plan, restore_in_cells, truncated_means
from .options import SolverOptions
from .planes import CodedPlane, Iterations, jpeg_upsampling
from .tuning import Constants, load_table

LEVELS = 4  # coarser levels hold little of the error, and would need a wider halo
_PER_OCTAVE = 8
_EDGES = 1.25 * 2 ** (np.arange(13 * _PER_OCTAVE) / _PER_OCTAVE)  # rounding to 8 bits stays below the first
_FEWEST_VOTES = 12

# The efforts share their constants, so their plans differ only in how widely they search.
PLANS: dict[str, Plan] = {
    "luma-low": (Search(4, ((2, 2),)), None, Search(4, ((1, 3),)), None),
    "luma-medium": (Search(8, ODD), Search(12, EVEN), Search(12, ODD), Search(12, EVEN)),
    "luma-high": (Search(16, ODD), Search(20, EVEN), Search(20, ODD), Search(24, EVEN)),
    "luma-plain": (None, None),
    "chroma-low": (Search(3, ((2, 2),)), None),
    "chroma-medium": (Search(6, ((2, 2),)), Search(6, ((1, 3),))),
    "chroma-high": (Search(8, ODD), Search(10, EVEN)),
    "chroma-plain": (None, None),
}


def count_magnitudes(samples: np.ndarray, wavelet: Wavelet) -> np.ndarray:
    """Return a histogram of the detail coefficients for `gap_edge`. Histograms of several windows can be added."""
    is_detail = np.ones((wavelet.levels, 2, 2))
    is_detail[:, 0, 0] = 0
    sizes = np.abs(wavelet.forward(samples)) * wavelet.spread(is_detail, samples.shape)
    return np.histogram(sizes[sizes > _EDGES[0]], _EDGES)[0]


def gap_edge(counts: np.ndarray) -> float:
    """Return the smallest magnitude that the file codes, or 0 if there is no gap below it.

    Unquantised coefficients thin out with size, so an octave never holds twice as many as the one below.
    """
    octaves = np.convolve(counts, np.ones(_PER_OCTAVE), "valid")
    votes = octaves[_PER_OCTAVE:] - 2 * octaves[:-_PER_OCTAVE]
    start = int(np.argmax(votes)) + _PER_OCTAVE
    if votes.max() < max(_FEWEST_VOTES, 0.25 * octaves[start]):
        return 0.0
    octave = slice(start, start + _PER_OCTAVE)
    return float(np.exp(np.average(np.log(_EDGES[octave]), weights=counts[octave])))


@dataclass(frozen=True)
class WaveletPlane(CodedPlane):
    samples: np.ndarray
    wavelet: Wavelet
    edges: tuple[float, ...]  # the gap's edge in each of the wavelet's tiles
    coarseness: float  # the edge that is typical of the whole image
    bpp: float
    factors: tuple[int, int] = (1, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    @property
    def quantiser(self) -> tuple[str, float]:
        return "wavelet5" if self.wavelet.reversible else "wavelet9", self.coarseness

    def decode(self) -> np.ndarray:
        return self.samples

    def restore(
        self, options: SolverOptions, luma: np.ndarray | None, constants: Constants | None = None
    ) -> tuple[np.ndarray, Iterations]:
        if not any(self.edges):
            return self.samples, ()
        role, plain = "luma" if luma is None else "chroma", options.denoiser != "native"
        constants = constants or load_table(f"wavelet-{role}{'-plain' if plain else ''}").at(self.coarseness)
        plan = PLANS[f"{role}-{'plain' if plain else options.effort}"]
        return restore_in_cells(WaveletStep(self, constants), plan, options, luma)

    def black_box(self) -> Jpeg2000:
        return Jpeg2000(min(max(self.bpp, 0.001), 24))

    def upsampling(self, options: SolverOptions) -> Constants:
        return jpeg_upsampling(max(self.coarseness, 4))


class WaveletStep(IntervalStep):
    def __init__(self, plane: WaveletPlane, constants: Constants) -> None:
        self.wavelet = plane.wavelet
        self.edges = np.empty(plane.shape, np.float32)
        for tile, edge in zip(self.wavelet.tiles(plane.shape), plane.edges, strict=True):
            self.edges[tile] = edge
        self.centres = self.wavelet.forward(plane.samples)
        self.coded = np.abs(self.centres) > 0.4 * self.edges
        self.relative = np.maximum(shrink(self.edges, (8, 8)) / plane.coarseness, 0.01)
        counts = 64 * shrink(self.coded.astype(np.float32), (8, 8))
        super().__init__(plane.samples, counts, plane.coarseness, constants)
        self.halves = self.edges * np.where(self.coded, self._by_band("half_coded"), self._by_band("half_zeroed"))

    def _by_band(self, name: str) -> np.ndarray:
        levels = np.arange(self.wavelet.levels)[:, None, None] - 1
        by_band = self.constants[name] * np.exp(self.constants[f"{name}_by_level"] * levels) * np.ones((2, 2))
        by_band[:, 1, 1] *= self.constants[f"{name}_diagonal"]
        return self.wavelet.spread(by_band, self.edges.shape)

    def by_block(self, name: str) -> np.ndarray:
        return super().by_block(name) * self.relative

    def project(self, estimate: np.ndarray, name: str, width: float) -> np.ndarray:
        height, breadth = estimate.shape
        local = (width * self.coarseness * self.by_block(name)).repeat(8, 0).repeat(8, 1)[:height, :breadth]
        spread = local * np.where(self.coded, self._by_band(f"{name}_coded"), self._by_band(f"{name}_zeroed"))
        keep = np.where(self.coded, np.float32(1), self._by_band(f"{name}_keep"))
        means = self.wavelet.forward(estimate) * keep
        own = self.constants[f"{name}_magnitude"] * np.minimum(np.abs(means), self.edges)
        moves = truncated_means(means - self.centres, self.halves, np.sqrt(spread * spread + own * own))
        return self.decoded + self.wavelet.inverse(moves)


def measure_tiles(samples: np.ndarray, wavelet: Wavelet) -> list[np.ndarray]:
    """Return the result of `count_magnitudes` for each tile of `wavelet`."""
    counts = []
    for rows, columns in wavelet.tiles(samples.shape):
        origin = wavelet.origin[0] + rows.start, wavelet.origin[1] + columns.start
        counts.append(
            count_magnitudes(samples[rows, columns], dataclasses.replace(wavelet, origin=origin, cuts=((), ())))
        )
    return counts
