"""Each codec's `Coding`, which turns decoded pixels back into the planes that the codec held."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..codecs.base import Codec
from ..codecs.jpeg_model import nearest_quality, spectrum_of, standard_tables
from ..geometry import Box, Grid
from ..kernels.wavelet import Wavelet
from ..solver.dct_cells import QuantisedPlane, coarseness_of
from ..solver.dither import RecodedPlane
from ..solver.planes import CodedPlane, decode_planes
from ..solver.wavelet_cells import LEVELS, WaveletPlane, count_magnitudes, gap_edge, measure_tiles
from .colour import SEPARATE, ColourSpace, undo_upsampling
from .pixels import Coding, Sample
from .source import CodingFacts

HALO = 16
_TRUSTED = 0.35  # in steps: a block with a coefficient farther than this from the lattice is not rounded
_UNCLIPPING_ROUNDS = 6
_SUBSAMPLING = {(1, 1): "4:4:4", (1, 2): "4:2:2", (2, 2): "4:2:0", (2, 1): "4:4:0", (1, 4): "4:1:1"}

_HEADER_BITS = 8 * 140  # which each plane pays anew when the paper's method codes it alone
FINEST_EDGE = 3.5  # below this, rounding the result to 8 bits costs more than restoring gains
_LARGEST_RIPPLE, _FEWEST_RIPPLES = 3, 0.1  # in levels, and as a share of all steps between neighbours

# Below these steps, rounding to 8 bits can cost more than luma gains; see workflows/fitting/thresholds.py.
FINEST_STEPS = {"hevc": 10.0, "heic": 11.5, "avif": 8.5, "webp": 7.5, "quantiser": 1.9, "function": 4.0}
_FINEST_CHROMA_STEP = 5.0  # subsampled chroma gains far more, so it is restored for longer

# libavif's quality against AV1's base quantiser index, and that index against the step; both by interpolation.
_AVIF_QUALITY = ((0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100), (255, 236, 216, 196, 172, 148, 120, 92, 60, 32, 0))
_AV1_STEP = (0, 16, 32, 64, 96, 128, 160, 192, 224, 255), (0.5, 2.9, 4.9, 8.9, 13, 22, 39, 69, 125, 228)

_VP8_STEP = (0, 54, 80, 100, 127), (4, 58, 110, 167, 284)


def describe_subsampling(factors: Sequence[tuple[int, int]]) -> str | None:
    if len(factors) < 3:
        return None
    is_usual = factors[0] == (1, 1) and factors[1] == factors[2] and factors[1] in _SUBSAMPLING
    return _SUBSAMPLING[factors[1]] if is_usual else ", ".join(f"{x}x{y}" for y, x in factors)


def _round_where_it_fits(indices: np.ndarray) -> np.ndarray:
    """Round indices to the lattice, but not in blocks that were cropped or painted over, which it would damage."""
    rounded = np.rint(indices)
    fits = np.abs(indices - rounded).max(axis=(2, 3), keepdims=True) < _TRUSTED
    return np.where(fits, rounded, indices)


@dataclass(frozen=True)
class JpegCoding(Coding):
    steps: tuple[np.ndarray, ...]
    factors: tuple[tuple[int, int], ...]
    colour: ColourSpace
    offset: tuple[int, int] = (0, 0)
    halo = HALO

    @property
    def grid(self) -> Grid:
        down, across = (8 * math.lcm(*(each[axis].numerator for each in self.factors)) for axis in (0, 1))
        return Grid((down, across), self.offset)

    def describe(self) -> CodingFacts:
        quality = nearest_quality(self.steps[0])
        return CodingFacts(
            "jpeg",
            quality=quality,
            tables="standard" if np.array_equal(standard_tables(quality)[0], self.steps[0]) else "custom",
            step=round(coarseness_of(self.steps[0]), 2),
            subsampling=describe_subsampling(self.factors),
        )

    def _quantised(self, channels: list[np.ndarray], rounding: Any) -> list[CodedPlane]:
        parts = zip(self.colour.split(channels), self.steps, self.factors, strict=True)
        return [
            QuantisedPlane(rounding(spectrum_of(undo_upsampling(plane, factors)) / steps), steps, factors)
            for plane, steps, factors in parts
        ]

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        clipped = [(np.nonzero(each <= 0), np.nonzero(each >= 255)) for each in channels]
        if any(low[0].size or high[0].size for low, high in clipped):
            # The decoder cut off what lay beyond black and white. Put back what the lattice suggests.
            channels = [each.copy() for each in channels]
            for _ in range(_UNCLIPPING_ROUNDS):
                guesses = self.colour.merge(decode_planes(self._quantised(channels, np.rint), box.shape))
                for channel, guess, (low, high) in zip(channels, guesses, clipped, strict=True):
                    channel[low], channel[high] = np.minimum(guess[low], 0), np.maximum(guess[high], 255)
        return self._quantised(channels, _round_where_it_fits)


def _is_free_of_ringing(samples: Sequence[Sample]) -> bool:
    """Return True for flat areas and hard edges that lack the ripples which a quantiser would have left."""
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
    origin: tuple[int, int] = (0, 0)  # of the image on the codestream's grid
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
        return "it is lossless, or compressed so lightly that there is nothing to gain"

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
        # A nearly grey image codes too little chroma to measure; the encoder aimed at the same error there.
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


@dataclass(frozen=True)
class RecodedCoding(Coding):
    """The coding of a codec that ppsd has no model of, and so runs as a black box."""

    codec: Codec
    family: str
    step: float  # 0 if lossless
    colour: ColourSpace
    chroma_factors: tuple[int, int] = (1, 1)
    parameters: CodingFacts = field(default_factory=CodingFacts)  # the operating point in the codec's own words
    halo = 32

    @property
    def grid(self) -> Grid:
        return Grid((16, 16) if self.family == "webp" else (64, 64))

    def describe(self) -> CodingFacts:
        layout = describe_subsampling([(1, 1), *[self.chroma_factors] * 2] if self.colour.has_chroma else [])
        return self.parameters.but(codec=self.codec.name, step=round(self.step, 2), subsampling=layout)

    def stretched(self, gain: float) -> "RecodedCoding":
        """Return this AV1 or HEVC coding as it acts on values that are multiplied by `gain`.

        The coding parameters that it reports stay the file's.
        """
        if gain == 1 or self.step == 0:
            return self
        step = self.step * gain
        if self.family == "avif":
            index = float(np.interp(np.log(step), np.log(_AV1_STEP[1]), _AV1_STEP[0]))
            alike = avif_coding(index, self.colour, self.chroma_factors)
        else:
            alike = hevc_coding(4 + 6 * np.log2(step), self.colour, self.chroma_factors, adaptive=self.family == "heic")
        return replace(self, codec=alike.codec, step=step)

    @property
    def nothing_to_gain(self) -> str | None:
        if self.step == 0:
            return "its compression is lossless"
        is_subsampled = self.colour.has_chroma and self.chroma_factors != (1, 1)
        finest = min(FINEST_STEPS[self.family], _FINEST_CHROMA_STEP) if is_subsampled else FINEST_STEPS[self.family]
        return "it is compressed so lightly that there is nothing to gain" if self.step < finest else None

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        planes: list[CodedPlane] = []
        for number, plane in enumerate(self.colour.split(channels)):
            factors = self.chroma_factors if number and self.colour.has_chroma else (1, 1)
            is_kept = number == 0 and self.step < FINEST_STEPS[self.family]
            samples = undo_upsampling(plane, factors)
            planes.append(RecodedPlane(samples, self.codec, self.family, self.step, box[:2], factors, is_kept))
        return planes


def hevc_coding(
    qp: float, colour: ColourSpace, factors: tuple[int, int], *, adaptive: bool = False, lossless: bool = False
) -> RecodedCoding:
    """Return HEVC's coding at that QP. `adaptive` files vary it from block to block."""
    from ..codecs.hevc import Hevc

    stand_in = Hevc(int(np.clip(round(qp + 3 * adaptive), 0, 51)))
    step = 0 if lossless else 2 ** ((qp - 4) / 6)
    return RecodedCoding(stand_in, "heic" if adaptive else "hevc", step, colour, factors, CodingFacts(qp=round(qp, 1)))


def av1_index(quality: float) -> float:
    return float(np.interp(quality, *_AVIF_QUALITY))


def avif_coding(index: float, colour: ColourSpace, factors: tuple[int, int]) -> RecodedCoding:
    from ..codecs.avif import Avif

    quality = round(np.interp(index, _AVIF_QUALITY[1][::-1], _AVIF_QUALITY[0][::-1]))
    step = float(np.exp(np.interp(index, _AV1_STEP[0], np.log(_AV1_STEP[1])))) if index else 0
    return RecodedCoding(
        Avif(quality, speed=8), "avif", step, colour, factors, CodingFacts(quality=quality, q_index=round(index))
    )


def vp8_index(quality: float) -> float:
    """Return the quantiser index that libwebp centres on."""
    return 127 * (1 - (quality / 150 if quality < 75 else quality / 50 - 1) ** (1 / 3))


def webp_coding(index: float, colour: ColourSpace) -> RecodedCoding:
    from ..codecs.webp import Webp

    quality = min(range(101), key=lambda each: abs(vp8_index(each) - index))
    # VP8's transform has a gain of 2, and its luma has the range 219.
    step = float(np.interp(index, *_VP8_STEP)) / 2 * 255 / 219
    return RecodedCoding(
        Webp(quality), "webp", step, colour, (2, 2), CodingFacts(quality=quality, q_index=round(index))
    )
