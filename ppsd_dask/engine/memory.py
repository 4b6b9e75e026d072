"""Restore one plane into memory, by either method."""

from collections.abc import Iterator

import numpy as np

from ..clusters.progress import Progress, counting
from ..clusters.runner import Runner
from ..clusters.tasks import Task
from ..picture.depth import output_samples
from ..picture.geometry import Box, count_tiles, tiles
from ..picture.limits import Limits
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from ..solver.admm import Iteration
from ..solver.planes import History
from .settings import Settings
from .tiles import Tile

_PAPER_BYTES_PER_SAMPLE = 80


def check_room(info: Info, settings: Settings) -> None:
    """For a result that is held whole. Raises the verdict without the file's name."""
    is_paper = settings.method == "paper"
    per_sample = _PAPER_BYTES_PER_SAMPLE if is_paper else output_samples(info, settings.depth).dtype.itemsize
    Limits(settings.max_pixels).check_whole(info.shape, info.channels * per_sample)


def restore_tile(tile: Tile) -> tuple[Box, np.ndarray, History]:
    return tile.box, *tile.restore()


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
    image = np.empty((*shape, source.info.result_channels), samples.dtype)
    histories: dict[Box, History] = {}

    def place(result: tuple[Box, np.ndarray, History]) -> None:
        box, pixels, history = result
        image[box.slices], histories[box] = pixels, history

    count = counting(progress, "tiles", count_tiles(shape, settings.tile), place)
    runner.run(Task(restore_tile, (tile,), count) for tile in tiles_of(source, settings, samples))
    return image, _mean_history(histories)


def restore_in_memory(
    source: Source, settings: Settings, samples: Samples, runner: Runner, progress: Progress, folder: str | None = None
) -> tuple[np.ndarray, History]:
    if settings.method == "paper" and not source.info.unchanged:
        from .paper.run import restore_by_paper

        return restore_by_paper(source, settings, samples, runner, progress, folder)
    return restore_tiles(source, settings, samples, runner, progress)


def as_source(pixels: np.ndarray, samples: Samples) -> Source:
    """Finished (H, W, C) pixels, which tiles hand on as they are."""
    return PixelSource(Info("array", pixels.shape[:2], pixels.shape[2], samples=samples, has_bands=True), pixels, None)
