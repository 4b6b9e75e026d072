"""An image as its codec holds it: planes, each of which knows the forward step that suits it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..codecs.base import Codec
from ..denoisers import RGB_NOISE, Denoiser, resolve, takes_colour
from ..denoisers.network import CELL
from ..geometry import Box, Grid
from ..kernels.filters import enlarge, fit_to, shrink
from .admm import Iteration
from .detail import Cells
from .features import Setting, opponent
from .guidance import GuidedUpsampler
from .options import SolverOptions, Thrift
from .tuning import Constants, load_table

Iterations = tuple[Iteration, ...]


class CodedPlane(ABC):
    factors: tuple[int, int]  # pixels per sample, down and across
    is_kept: bool = False  # the loop leaves it as it is

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def quantiser(self) -> tuple[str, np.ndarray | float]:
        """The codec's family and its step: one, or one for each frequency."""

    @abstractmethod
    def decode(self) -> np.ndarray:
        """Return the samples as decoded, before any clipping."""

    @abstractmethod
    def restore(self, options: SolverOptions, luma: np.ndarray | None) -> tuple[np.ndarray, Iterations]:
        """Run the loop on the samples; as chroma if the restored `luma` is given, on this plane's grid."""

    def project(self, restored: np.ndarray) -> np.ndarray:
        """Return the nearest full-size plane that agrees with the file, as far as the file sets hard limits."""
        return restored

    def part(self, window: Box) -> "CodedPlane | None":
        """Return the part of the plane that covers a window, if that can be restored by itself."""
        return None

    def black_box(self) -> Codec:
        """Return the codec that the paper's method probes."""
        raise TypeError("this plane went through no codec")

    def upsampling(self, options: SolverOptions) -> Constants:
        """Return the constants for enlarging this plane under luma's guidance."""
        raise TypeError("this plane is never subsampled")


@dataclass(frozen=True)
class StoredPlane(CodedPlane):
    """A plane that is stored losslessly, whatever happened to it before."""

    samples: np.ndarray
    factors: tuple[int, int] = (1, 1)
    is_kept = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    @property
    def quantiser(self) -> tuple[str, float]:
        return "lossless", 1.0

    def decode(self) -> np.ndarray:
        return self.samples

    def restore(self, options: SolverOptions, luma: np.ndarray | None) -> tuple[np.ndarray, Iterations]:
        return self.samples, ()

    def project(self, restored: np.ndarray) -> np.ndarray:
        return self.samples


def jpeg_upsampling(coarseness: float) -> Constants:
    """Return the upsampler's constants for a JPEG this coarse, which other codecs borrow."""
    return load_table("chroma-medium").at(coarseness)


class Colours(Protocol):
    @property
    def has_chroma(self) -> bool: ...

    @property
    def is_ycbcr(self) -> bool: ...

    def split(self, channels: Sequence[np.ndarray]) -> list[np.ndarray]: ...

    def merge(self, planes: Sequence[np.ndarray]) -> list[np.ndarray]: ...


def setting_of(planes: Sequence[CodedPlane], channels: int, has_chroma: bool) -> Setting:
    """Return the coding parameters of one plane or three; or of none, if the pixels are stored losslessly."""
    layout = "grey" if channels == 1 else "ycc" if has_chroma else "rgb"
    if not planes:
        return Setting("lossless", layout, np.ones((2, 8, 8), np.float32), (1, 1))
    steps = [np.broadcast_to(each.quantiser[1], (8, 8)) for each in (planes[0], planes[-1])]
    return Setting(planes[0].quantiser[0], layout, np.array(steps, np.float32), planes[-1].factors)


@dataclass(frozen=True)
class CodedPicture:
    """The coded planes of an image, or of a window of one."""

    planes: Sequence[CodedPlane]
    shape: tuple[int, int]
    colour: Colours
    is_rgb: bool  # the first three planes make one colour image, even if none of them is chroma
    wanted: Box  # the rest is there to be looked at, and may be restored less well
    origin: tuple[int, int] = (0, 0)  # in the whole image
    tile: Box | None = None  # what was wanted, if a later stage has widened that

    @property
    def family(self) -> str:
        return self.planes[0].quantiser[0]

    @property
    def is_colour(self) -> bool:
        """Whether the first three planes make one colour image."""
        return len(self.planes) >= 3 and (self.is_rgb or self.colour.has_chroma)

    def is_chroma(self, number: int) -> bool:
        return self.colour.has_chroma and number in (1, 2)

    def part(self, window: Box) -> "CodedPicture | None":
        planes = [part for each in self.planes if (part := each.part(window))]
        if len(planes) < len(self.planes):
            return None
        wanted, origin = (
            self.wanted.clipped(window).relative_to(window),
            (self.origin[0] + window.top, self.origin[1] + window.left),
        )
        return replace(self, planes=planes, shape=window.shape, wanted=wanted, origin=origin)

    def wanted_blocks(self) -> Box:
        """Return the wanted box, grown to whole cells and JPEG blocks, since a block is projected as one."""
        down, across = (math.lcm(CELL, *(8 * each.factors[axis].numerator for each in self.planes)) for axis in (0, 1))
        return self.wanted.grown(0, Grid((down, across))).clipped(Box.around(self.shape))

    def wanted_cells(self) -> np.ndarray:
        """Return a mask of the cells in `wanted_blocks`."""
        top, left, bottom, right = (-(-side // CELL) for side in self.wanted_blocks())
        cells = np.zeros([-(-side // CELL) for side in self.shape], bool)
        cells[top:bottom, left:right] = True
        return cells

    def occupied_cells(self) -> np.ndarray:
        """Return a mask of a group's wanted cells that are not blank."""
        return self.wanted_cells() & ~self.cells.is_empty

    def loop_options(self, options: SolverOptions, start: str) -> SolverOptions:
        """Return the options of the loop, named `start`, whose result a network was trained to correct."""
        if start != "thrifty":
            return options
        # A grey image has no chroma to pay for, so its one plane can afford every reference.
        thrift = Thrift.SPARSE if len(self.planes) > 1 else Thrift.BY_DETAIL
        return replace(options, thrift=None if options.effort == "high" else thrift, matches_in_luma=True)

    def groups(self) -> "Groups":
        """Split the planes into what a network sees at once: the three of a colour image, and others one by one."""
        joint = 3 if self.is_colour else 1
        parts = [slice(0, joint), *(slice(number, number + 1) for number in range(joint, len(self.planes)))]
        return [(part, replace(self, planes=self.planes[part]) if len(parts) > 1 else self) for part in parts]

    def setting(self) -> Setting:
        return setting_of(self.planes, len(self.planes), self.colour.has_chroma)

    def to_rgb(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        """Return (3, H, W) RGB from the planes of a group, which are of one size."""
        return np.array([planes[0]] * 3 if len(planes) == 1 else self.colour.merge(planes), np.float32)

    def from_rgb(self, rgb: np.ndarray) -> list[np.ndarray]:
        return [rgb[0]] if len(self.planes) == 1 else self.colour.split(list(rgb))

    @cached_property
    def decoded(self) -> list[np.ndarray]:
        return decode_planes(self.planes, self.shape)

    @cached_property
    def ycbcr(self) -> Sequence[np.ndarray]:
        """A group's decoded luma, and any chroma around 128, whatever the file's own colour space."""
        if len(self.planes) == 1 or self.colour.is_ycbcr:
            return self.decoded
        return list(opponent(self.to_rgb(self.decoded)) + np.array([0, 128, 128], np.float32).reshape(3, 1, 1))

    @cached_property
    def cells(self) -> Cells:
        """The detail in each 16x16 cell of a group."""
        return Cells(self.ycbcr)


Groups = list[tuple[slice, CodedPicture]]  # each with its place among the image's planes
PlaneSolver = Callable[[int], tuple[np.ndarray, Iterations]]


class ColourContext:
    """Shows a colour denoiser all three planes while one of them goes through its loop, on that plane's grid.

    The others are as `restored` so far, at full size, or else as decoded.
    """

    def __init__(self, image: CodedPicture, number: int, restored: Sequence[np.ndarray]) -> None:
        self.colour, self.number, self.factors = image.colour, number, image.planes[number].factors
        self.planes = [*restored, *image.decoded[len(restored) :]][:3]
        self.sigma_gain = RGB_NOISE if image.colour.has_chroma else 1

    @staticmethod
    def is_needed(denoiser: str | Denoiser, image: CodedPicture, number: int) -> bool:
        return takes_colour(denoiser) and number < 3 and image.is_colour

    def to_rgb(self, noisy: np.ndarray) -> np.ndarray:
        """Return the (H, W, 3) image in which the loop's plane is `noisy`."""
        planes = [shrink(each, self.factors, noisy.shape) for each in self.planes]
        planes[self.number] = noisy
        return np.dstack(self.colour.merge(planes))

    def from_rgb(self, rgb: np.ndarray) -> np.ndarray:
        return self.colour.split(list(np.moveaxis(rgb, 2, 0).copy()))[self.number]

    def around(self, denoise: Denoiser) -> Denoiser:
        """Return a denoiser of the loop's plane."""
        return lambda noisy, sigma: self.from_rgb(denoise(self.to_rgb(noisy), self.sigma_gain * sigma))


def restore_planes(
    image: CodedPicture, options: SolverOptions, solver: PlaneSolver | None = None
) -> tuple[list[np.ndarray], Iterations]:
    """Run each plane's loop, and bring it to the image's size. The iterations and callback follow the first.

    `solver` replaces the planes' own loop: it gets a plane's number.
    """
    restored: list[np.ndarray] = []
    histories = []
    guides: dict[tuple[int, ...], np.ndarray] = {}
    upsamplers: dict[tuple[int, int], GuidedUpsampler] = {}
    for number, plane in enumerate(image.planes):
        is_chroma, grid = image.is_chroma(number), plane.factors + plane.shape
        if is_chroma and grid not in guides:
            guides[grid] = shrink(restored[0], plane.factors, plane.shape)
        luma = guides[grid] if is_chroma else None
        own = replace(options, callback=None) if number else options
        if ColourContext.is_needed(options.denoiser, image, number):
            own = replace(own, denoiser=ColourContext(image, number, restored).around(resolve(options.denoiser)))
        result, history = solver(number) if solver else plane.restore(own, luma)
        if is_chroma and plane.factors != (1, 1):
            if plane.factors not in upsamplers:
                upsamplers[plane.factors] = GuidedUpsampler(restored[0], plane.factors, plane.upsampling(options))
            restored.append(upsamplers[plane.factors](result))
        else:
            restored.append(fit_to(enlarge(result, plane.factors), image.shape))
        histories.append(history)
    return restored, histories[0]


def decode_planes(planes: Sequence[CodedPlane], shape: tuple[int, ...]) -> list[np.ndarray]:
    """Decode the planes to full size, enlarging them as libjpeg does."""
    sizes = [(-(-shape[0] // plane.factors[0]), -(-shape[1] // plane.factors[1])) for plane in planes]
    samples = [fit_to(plane.decode(), size) for plane, size in zip(planes, sizes, strict=True)]
    return [fit_to(enlarge(each, plane.factors), shape) for plane, each in zip(planes, samples, strict=True)]
