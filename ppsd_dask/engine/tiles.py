"""Restore a picture in haloed tiles. Tiles are cut from the upright picture, whatever the output."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..clusters.runner import Progress, Runner, counting
from ..picture.geometry import Box, count_tiles, stored_box, tiles, upright
from ..picture.source import Info, Patch, Samples, Source
from ..solver.admm import Iteration
from ..solver.options import Options
from ..solver.planes import History, PlaneSolver, restore_planes
from .settings import Settings

_BAND_ROWS = 64  # colour conversion in bands stays in the cache


def output_samples(info: Info, depth: int | None) -> Samples:
    return Samples.of_bits(depth) if depth else info.samples


@dataclass(frozen=True)
class Tile:
    """One tile's work, which can be sent to a worker."""

    box: Box  # in the upright picture
    stored: Box
    load: Callable[[], Patch]
    orientation: int
    source_samples: Samples
    samples: Samples
    options: Options

    @classmethod
    def of(cls, source: Source, box: Box, samples: Samples, options: Options) -> "Tile":
        info = source.info
        stored = stored_box(box, info.shape, info.orientation)
        return cls(box, stored, source.loader(source.window(stored)), info.orientation, info.samples, samples, options)

    def render(self, patch: Patch, solver: PlaneSolver | None = None) -> tuple[np.ndarray, History]:
        """Upright (H, W, C) pixels."""
        inside, count = self.stored.relative_to(patch.box).slices, len(patch.planes)
        pixels = np.empty(
            (*self.stored.shape, count + (0 if patch.carried is None else patch.carried.shape[2])), self.samples.dtype
        )
        history: History = ()
        if patch.carried is not None:
            pixels[..., count:] = self.samples.convert(patch.carried[inside], self.source_samples)
        if count:
            planes, history = restore_planes(
                patch.planes, patch.box.shape, self.options, has_chroma=patch.colour.has_chroma, solver=solver
            )
            for top in range(0, len(pixels), _BAND_ROWS):
                band = slice(top, top + _BAND_ROWS)
                for number, channel in enumerate(patch.colour.merge([plane[inside][band] for plane in planes])):
                    self.samples.store(channel, pixels[band, :, number])
        return upright(pixels, self.orientation), history


def restore_tile(tile: Tile) -> tuple[Box, np.ndarray, History]:
    return tile.box, *tile.render(tile.load())


def tiles_of(source: Source, settings: Settings, samples: Samples) -> Iterator[Tile]:
    return (Tile.of(source, box, samples, settings.options) for box in tiles(source.info.upright_shape, settings.tile))


def _mean_history(histories: dict[Box, History]) -> History:
    """By area, in an order that does not depend on which tile finished first."""
    parts = [(np.prod(box.shape), history) for box, history in sorted(histories.items()) if history]
    areas = [area for area, _ in parts]
    return tuple(
        Iteration(lines[0].number, lines[0].sigma, float(np.average([line.residual for line in lines], weights=areas)))
        for lines in zip(*(history for _, history in parts), strict=True)
    )


def restore_tiles(
    source: Source, settings: Settings, samples: Samples, runner: Runner, progress: Progress
) -> tuple[np.ndarray, History]:
    """The whole upright picture, assembled in memory."""
    shape = source.info.upright_shape
    image = np.empty((*shape, source.info.channels), samples.dtype)
    histories: dict[Box, History] = {}

    def place(result: tuple[Box, np.ndarray, History]) -> None:
        box, pixels, history = result
        image[box.slices], histories[box] = pixels, history

    tasks = ((restore_tile, tile) for tile in tiles_of(source, settings, samples))
    runner.run(tasks, counting(progress, "tiles", count_tiles(shape, settings.tile), place))
    return image, _mean_history(histories)
