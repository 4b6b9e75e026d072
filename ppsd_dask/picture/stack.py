"""Pictures with several planes: time points, channels, slices or pages."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from .geometry import Box, Grid
from .source import Info, Source

_NOUNS = {"t": "time point", "c": "channel", "z": "slice"}


@dataclass(frozen=True)
class Stack:
    axes: str  # those of "tcz" that the file has, in that order
    shape: tuple[int, ...]
    planes: Sequence[Callable[[], Source]]  # each opens a plane, on any worker; the last axis runs fastest
    are_pages: bool = False  # of a plain TIFF, which are laid along z
    is_uniform: bool = True  # only pages may differ in size or type

    def __str__(self) -> str:
        if self.are_pages:
            return f"{len(self.planes)} pages"
        parts = [f"{size} {_NOUNS[axis]}s" for axis, size in zip(self.axes, self.shape, strict=True) if size > 1]
        return parts[0] if len(parts) == 1 else f"{math.prod(self.shape)} planes ({' by '.join(parts)})"


@dataclass(frozen=True)
class Arrangement:
    """Where a picture's planes and their channels lie on a result's axes, which are in OME's order."""

    channels: int
    axes: str = ""
    shape: tuple[int, ...] = ()
    are_pages: bool = False

    @classmethod
    def of(cls, source: Source) -> "Arrangement":
        stack = source.stack if isinstance(source, StackSource) else Stack("", (), ())
        return cls(source.info.result_channels, stack.axes, stack.shape, stack.are_pages)

    @property
    def has_named_axes(self) -> bool:
        """Which a plain TIFF has no place for."""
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


class StackSource(Source):
    """`info` is that of the first plane, with the whole file's metadata. Pixels come from the planes."""

    streamed, grid, halo = True, Grid(), 0

    def __init__(self, info: Info, stack: Stack) -> None:
        self.info, self.stack = info, stack

    def loader(self, window: Box) -> NoReturn:
        raise TypeError("a stack is read plane by plane")
