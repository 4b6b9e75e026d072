"""Images with several planes: time points, channels, slices or pages."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..geometry import Box, Grid
from .source import Info, Patch, Source, Stack


@dataclass(frozen=True)
class Arrangement:
    """Where an image's planes and their channels lie on a result's axes, which are in OME's order."""

    channels: int
    axes: str = ""
    shape: tuple[int, ...] = ()
    are_pages: bool = False

    @classmethod
    def of(cls, source: Source) -> "Arrangement":
        stack = source.stack or Stack("", (), ())
        return cls(source.info.result_channels, stack.axes, stack.shape, stack.are_pages)

    @property
    def has_named_axes(self) -> bool:
        """Whether it has axes that a plain TIFF has no place for."""
        return bool(self.axes) and not self.are_pages

    @property
    def planes(self) -> int:
        return math.prod(self.shape)

    @property
    def lead(self) -> dict[str, int]:
        """The axes before y and x. Each channel of a stack takes as many places as its planes have channels."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        if self.channels > 1:
            sizes["c"] = sizes.get("c", 1) * self.channels
        return {axis: sizes[axis] for axis in "tcz" if axis in sizes}

    def index(self, plane: int) -> tuple[slice, ...]:
        at = dict(zip(self.axes, map(int, np.unravel_index(plane, self.shape)), strict=True)) if self.axes else {}
        widths = {axis: self.channels if axis == "c" else 1 for axis in self.lead}
        return tuple(slice(at.get(axis, 0) * width, (at.get(axis, 0) + 1) * width) for axis, width in widths.items())


def _prepared(open_plane: Callable[[], Source], prepare: Callable[[Source], Source]) -> Source:
    return prepare(open_plane())


class StackSource(Source):
    """A stack, which reads as its first plane does. Its `info` has the whole file's metadata."""

    stack: Stack
    streamed, grid, halo = True, Grid(), 0

    def __init__(self, info: Info, stack: Stack) -> None:
        self.info, self.stack = info, stack

    def plane_openers(self) -> Sequence[Callable[[], Source]]:
        return self.stack.planes

    def map_planes(self, prepare: Callable[[Source], Source]) -> "StackSource":
        planes = [partial(_prepared, each, prepare) for each in self.stack.planes]
        return StackSource(self.info, replace(self.stack, planes=planes))

    def first_plane(self) -> Source:
        plane, whole = self.stack.planes[0](), self.info
        metadata = replace(whole.metadata, channels=whole.metadata.channels[:1])
        notes = tuple(dict.fromkeys([*whole.notes, *plane.info.notes]))
        plane.info = replace(plane.info, metadata=metadata, left_out=whole.left_out, notes=notes)
        return plane

    def window(self, box: Box) -> Box:
        return self.first_plane().window(box)

    def loader(self, window: Box) -> Callable[[], Patch]:
        return self.first_plane().loader(window)

    def decoder(self, box: Box) -> Callable[[], np.ndarray]:
        return self.first_plane().decoder(box)
