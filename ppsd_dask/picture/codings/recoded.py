"""The planes of codecs that are restored by running an encoder: HEVC, AV1, WebP and any other."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...codecs.base import Codec
from ...solver.dither import RecodedPlane
from ...solver.planes import CodedPlane
from ..colour import ColourSpace, undo_upsampling
from ..facts import CodingFacts
from ..geometry import Box, Grid
from ..pixels import Coding
from .jpeg import describe_subsampling

# Below these steps, rounding to 8 bits can cost more than luma gains; see workflows/fitting/thresholds.py.
FINEST_STEPS = {"hevc": 10.0, "heic": 11.5, "avif": 8.5, "webp": 7.5, "quantiser": 1.9, "function": 4.0}
_FINEST_CHROMA_STEP = 5.0  # subsampled chroma gains far more, so it is restored for longer


@dataclass(frozen=True)
class RecodedCoding(Coding):
    codec: Codec
    family: str
    step: float  # 0 if lossless
    colour: ColourSpace
    chroma_factors: tuple[int, int] = (1, 1)
    setting: CodingFacts = field(default_factory=CodingFacts)  # the operating point in the codec's own words
    halo = 32

    @property
    def grid(self) -> Grid:
        return Grid((16, 16) if self.family == "webp" else (64, 64))

    def describe(self) -> CodingFacts:
        layout = describe_subsampling([(1, 1), *[self.chroma_factors] * 2] if self.colour.has_chroma else [])
        return self.setting.but(codec=self.codec.name, step=round(self.step, 2), subsampling=layout)

    def stretched(self, gain: float) -> "RecodedCoding":
        """AV1 or HEVC, as it acts on values that are multiplied by `gain`. The setting stays the file's."""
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
            return "the coding is lossless"
        is_subsampled = self.colour.has_chroma and self.chroma_factors != (1, 1)
        finest = min(FINEST_STEPS[self.family], _FINEST_CHROMA_STEP) if is_subsampled else FINEST_STEPS[self.family]
        return "coded so finely that there is nothing to gain" if self.step < finest else None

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
    """`adaptive` files vary the QP from block to block around the one in their header."""
    from ...codecs.hevc import Hevc

    stand_in = Hevc(int(np.clip(round(qp + 3 * adaptive), 0, 51)))
    step = 0 if lossless else 2 ** ((qp - 4) / 6)
    return RecodedCoding(stand_in, "heic" if adaptive else "hevc", step, colour, factors, CodingFacts(qp=round(qp, 1)))


# libavif's quality against AV1's base quantiser index, and that index against the step; both by interpolation.
_AVIF_QUALITY = ((0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100), (255, 236, 216, 196, 172, 148, 120, 92, 60, 32, 0))
_AV1_STEP = (0, 16, 32, 64, 96, 128, 160, 192, 224, 255), (0.5, 2.9, 4.9, 8.9, 13, 22, 39, 69, 125, 228)


def av1_index(quality: float) -> float:
    return float(np.interp(quality, *_AVIF_QUALITY))


def avif_coding(index: float, colour: ColourSpace, factors: tuple[int, int]) -> RecodedCoding:
    from ...codecs.avif import Avif

    quality = round(np.interp(index, _AVIF_QUALITY[1][::-1], _AVIF_QUALITY[0][::-1]))
    step = float(np.exp(np.interp(index, _AV1_STEP[0], np.log(_AV1_STEP[1])))) if index else 0
    return RecodedCoding(
        Avif(quality, speed=8), "avif", step, colour, factors, CodingFacts(quality=quality, q_index=round(index))
    )


_VP8_STEP = (0, 54, 80, 100, 127), (4, 58, 110, 167, 284)


def vp8_index(quality: float) -> float:
    """The quantiser index that libwebp centres on."""
    return 127 * (1 - (quality / 150 if quality < 75 else quality / 50 - 1) ** (1 / 3))


def webp_coding(index: float, colour: ColourSpace) -> RecodedCoding:
    from ...codecs.webp import Webp

    quality = min(range(101), key=lambda each: abs(vp8_index(each) - index))
    # VP8's transform has a gain of 2, and its luma has the range 219.
    step = float(np.interp(index, *_VP8_STEP)) / 2 * 255 / 219
    return RecodedCoding(
        Webp(quality), "webp", step, colour, (2, 2), CodingFacts(quality=quality, q_index=round(index))
    )
