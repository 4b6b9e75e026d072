"""Pictures that arrive as decoded pixels, and the `Coding` that takes them back to their codec's planes."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..solver.planes import CodedPlane
from .colour import SEPARATE, ColourSpace
from .geometry import Box, Grid, sample_boxes
from .source import Info, Patch, Source

WindowReader = Callable[[Box], np.ndarray]
Sample = tuple[Box, list[np.ndarray]]  # a window, and its colour channels on the scale 0..255


class Coding(ABC):
    """A codec at an operating point that holds for the whole picture, however it is tiled."""

    colour: ColourSpace
    halo: int

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @abstractmethod
    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        """For a window that starts on the grid."""

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...

    @property
    def nothing_to_gain(self) -> str | None:
        """A reason to leave the picture alone."""
        return None


def colour_channels(pixels: np.ndarray, info: Info) -> list[np.ndarray]:
    channels = np.atleast_3d(pixels)
    return [info.samples.to_scale(channels[..., number]) for number in range(info.colour_channels)]


def make_patch(pixels: np.ndarray, window: Box, info: Info, coding: Coding | None) -> Patch:
    pixels = np.atleast_3d(pixels)
    if coding is None:
        return Patch(window, (), SEPARATE, pixels)
    box = window.grown(0, coding.grid)._replace(bottom=window.bottom, right=window.right)
    if box != window:
        pixels = np.pad(pixels, ((window.top - box.top, 0), (window.left - box.left, 0), (0, 0)), mode="symmetric")
    planes = coding.planes(colour_channels(pixels, info), box)
    alpha = pixels[..., info.colour_channels :] if info.channels > info.colour_channels else None
    return Patch(box, tuple(planes), coding.colour, alpha)


def _read_patch(reader: WindowReader, window: Box, info: Info, coding: Coding | None) -> Patch:
    return make_patch(reader(window), window, info, coding)


def read_window(pixels: np.ndarray | WindowReader, box: Box) -> np.ndarray:
    return pixels(box) if callable(pixels) else pixels[box.slices]


def take_samples(pixels: np.ndarray | WindowReader, info: Info) -> list[Sample]:
    return [(box, colour_channels(read_window(pixels, box), info)) for box in sample_boxes(info.shape)]


class PixelSource(Source):
    """`pixels` is the whole array, or a function that reads a window on any worker."""

    def __init__(self, info: Info, pixels: np.ndarray | WindowReader, coding: Coding | None) -> None:
        if not callable(pixels) and np.atleast_3d(pixels).shape != (*info.shape, info.channels):
            raise ValueError("the pixels differ in size from the header")
        if coding:
            described = {**coding.describe(), **info.coding}
            info = dataclasses.replace(info, coding=described, unchanged=info.unchanged or coding.nothing_to_gain)
        self.info, self.pixels, self.streamed = info, pixels, callable(pixels)
        self.coding = None if info.unchanged else coding
        self.grid, self.halo = (self.coding.grid, self.coding.halo) if self.coding else (Grid(), 0)

    def loader(self, window: Box) -> Callable[[], Patch]:
        info = Info(self.info.format, self.info.shape, self.info.channels, self.info.colour, self.info.samples)
        if callable(self.pixels):
            return partial(_read_patch, self.pixels, window, info, self.coding)
        return partial(make_patch, self.pixels[window.slices], window, info, self.coding)
