"""A picture as its codec holds it: planes, each of which knows the forward step that suits it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..codecs.base import Codec
from ..kernels.filters import enlarge, fit_to, shrink
from .admm import Iteration
from .guidance import GuidedUpsampler
from .options import Options
from .tuning import Constants, load_table

History = tuple[Iteration, ...]


class CodedPlane(ABC):
    factors: tuple[int, int]  # pixels per sample, down and across

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def quantiser(self) -> tuple[str, np.ndarray | float]:
        """The codec's family, and its step: one, or one for each frequency."""

    @abstractmethod
    def decode(self) -> np.ndarray:
        """The samples as decoded, before any clipping."""

    @abstractmethod
    def restore(self, options: Options, luma: np.ndarray | None) -> tuple[np.ndarray, History]:
        """The restored samples; as chroma if the restored `luma` is given, on this plane's grid."""

    def black_box(self) -> Codec:
        """The codec that the paper's method probes."""
        raise TypeError("this plane went through no codec")

    def upsampling(self, options: Options) -> Constants:
        """The constants for enlarging this plane under luma's guidance."""
        raise TypeError("this plane is never subsampled")


@dataclass(frozen=True)
class StoredPlane(CodedPlane):
    """Stored losslessly, whatever happened to it before."""

    samples: np.ndarray
    factors: tuple[int, int] = (1, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    @property
    def quantiser(self) -> tuple[str, float]:
        return "lossless", 1.0

    def decode(self) -> np.ndarray:
        return self.samples

    def restore(self, options: Options, luma: np.ndarray | None) -> tuple[np.ndarray, History]:
        return self.samples, ()


def jpeg_upsampling(coarseness: float) -> Constants:
    """Other codecs borrow the upsampler of a JPEG that is about as coarse."""
    return load_table("chroma-medium").at(coarseness)


PlaneSolver = Callable[[int], tuple[np.ndarray, History]]
LastStage = Callable[[list[np.ndarray]], list[np.ndarray]]


def restore_planes(
    planes: Sequence[CodedPlane],
    shape: tuple[int, int],
    options: Options,
    *,
    has_chroma: bool,
    solver: PlaneSolver | None = None,
    refine: LastStage | None = None,
) -> tuple[list[np.ndarray], History]:
    """Restore a picture's planes and bring them to `shape`. The history and callback follow the first.

    `solver` replaces the planes' own step: it gets a plane's number. `refine` gets all planes, at full size.
    """
    restored: list[np.ndarray] = []
    histories = []
    guides: dict[tuple[int, ...], np.ndarray] = {}
    upsamplers: dict[tuple[int, int], GuidedUpsampler] = {}
    for number, plane in enumerate(planes):
        is_chroma, grid = has_chroma and number in (1, 2), plane.factors + plane.shape
        if is_chroma and grid not in guides:
            guides[grid] = shrink(restored[0], plane.factors, plane.shape)
        luma = guides[grid] if is_chroma else None
        own = replace(options, callback=None, foresight=None) if number else options
        result, history = solver(number) if solver else plane.restore(own, luma)
        if is_chroma and plane.factors != (1, 1):
            if plane.factors not in upsamplers:
                upsamplers[plane.factors] = GuidedUpsampler(restored[0], plane.factors, plane.upsampling(options))
            restored.append(upsamplers[plane.factors](result))
        else:
            restored.append(fit_to(enlarge(result, plane.factors), shape))
        histories.append(history)
    if refine and options.strength > 1:
        # The networks know the loop at its usual strength, and would undo any further smoothing.
        usual = restore_planes(planes, shape, replace(options, strength=1, callback=None), has_chroma=has_chroma)[0]
        restored = [new + strong - old for new, strong, old in zip(refine(usual), restored, usual, strict=True)]
    elif refine:
        restored = refine(restored)
    if options.strength < 1:
        decoded = [np.clip(each, 0, 255) for each in decode_planes(planes, shape)]
        restored = [old + options.strength * (new - old) for old, new in zip(decoded, restored, strict=True)]
    return restored, histories[0]


def decode_planes(planes: Sequence[CodedPlane], shape: tuple[int, ...]) -> list[np.ndarray]:
    """The planes at full size, enlarged as libjpeg does it."""
    sizes = [(-(-shape[0] // plane.factors[0]), -(-shape[1] // plane.factors[1])) for plane in planes]
    samples = [fit_to(plane.decode(), size) for plane, size in zip(planes, sizes, strict=True)]
    return [fit_to(enlarge(each, plane.factors), shape) for plane, each in zip(planes, samples, strict=True)]
