"""Sources for images that were compressed before their last coding, as a whole or in rectangles."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..geometry import Box, Grid
from ..solver.features import Past
from ..solver.planes import CodedPlane, StoredPlane
from ..solver.restorers import Blind
from .colour import SEPARATE
from .pixels import Coding, PixelSource, pixels_of
from .source import CodingFacts, Info, Patch, Source


class StoredCoding(Coding):
    """A coding that changes nothing, for pixels that only the blind network works on."""

    colour, halo = SEPARATE, 0

    @property
    def grid(self) -> Grid:
        return Grid()

    def planes(self, channels: list[np.ndarray], box: Box) -> list[CodedPlane]:
        return [StoredPlane(each) for each in channels]

    def describe(self) -> CodingFacts:
        return CodingFacts()


def recoded(source: Source, coding: Coding) -> Source:
    """Return a source of the same pixels, which takes them to have come from `coding`."""
    return PixelSource(
        dataclasses.replace(source.info, unchanged=None, coding=CodingFacts()), pixels_of(source), coding
    )


def _with_past(load: Callable[[], Patch], past: Past) -> Patch:
    return dataclasses.replace(load(), past=past)


class PastSource(Source):
    """A source whose patches carry a compression history, which makes the blind network restore them."""

    def __init__(self, source: Source, past: Past) -> None:
        base = recoded(source, StoredCoding()) if source.info.unchanged else source
        self.base, self.past, self.streamed = base, past, base.streamed
        self.info = dataclasses.replace(source.info, unchanged=None)
        down, across = (Blind.period if Blind.period % side == 0 else side for side in base.grid.size)
        self.grid, self.halo = Grid((down, across), base.grid.offset), base.halo
        self.pasts = (past,)

    def loader(self, window: Box) -> Callable[[], Patch]:
        return partial(_with_past, self.base.loader(window), self.past)

    def decoder(self, box: Box) -> Callable[[], np.ndarray]:
        return self.base.decoder(box)


@dataclasses.dataclass(frozen=True)
class Inset:
    """A rectangle with a compression history of its own, such as a photo in a screenshot."""

    box: Box
    source: Source  # has the whole image's coordinates
    bounds: Box  # what its restoration may look at


def _with_insets(load: Callable[[], Patch], insets: Sequence[tuple[Box, Callable[[], Patch]]]) -> Patch:
    return dataclasses.replace(load(), insets=tuple((box, load_inset()) for box, load_inset in insets))


class InsetSource(Source):
    """A source with insets, each of which is restored in its own way and replaces what `base` gives there."""

    def __init__(self, info: Info, base: Source, insets: Sequence[Inset]) -> None:
        self.info, self.base, self.insets, self.streamed = info, base, insets, base.streamed
        self.grid, self.halo = base.grid, max(base.halo, *(each.source.halo for each in insets))
        self.pasts = tuple(past for each in insets for past in each.source.pasts)

    def loader(self, window: Box) -> Callable[[], Patch]:
        loaders = [
            (each.box, each.source.loader(shared.grown(0, each.source.grid).clipped(each.bounds)))
            for each in self.insets
            if not (shared := each.box.clipped(window)).is_empty
        ]
        return partial(_with_insets, self.base.loader(window), loaders)

    def decoder(self, box: Box) -> Callable[[], np.ndarray]:
        return self.base.decoder(box)
