"""Restore a plan's pixels into memory."""

import os

import numpy as np

from .. import storage
from ..clusters.progress import Progress, counting
from ..clusters.runner import Runner
from ..clusters.tasks import Task
from ..picture.geometry import Box, spread_boxes
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from ..solver.admm import Iteration
from ..solver.options import SolverOptions
from ..solver.planes import Iterations
from .destination import FileDestination
from .plan import Plan
from .tiles import Tile

_SAMPLED_WHOLE = 300_000  # pixels
_SAMPLE_SIDE = 176


def restore_tile(tile: Tile) -> tuple[Box, np.ndarray, Iterations]:
    return tile.box, *tile.restore()


def _mean_history(histories: dict[Box, Iterations]) -> Iterations:
    """By area, in an order that does not depend on which tile finished first."""
    parts = [(box.area, history) for box, history in sorted(histories.items()) if history]
    areas = [area for area, _ in parts]
    return tuple(
        Iteration(lines[0].number, lines[0].sigma, float(np.average([line.residual for line in lines], weights=areas)))
        for lines in zip(*(history for _, history in parts), strict=False)
    )


def _by_tiles(plan: Plan, runner: Runner, progress: Progress) -> tuple[np.ndarray, Iterations]:
    image = np.empty((*plan.box.shape, plan.info.result_channels), plan.samples.dtype)
    histories: dict[Box, Iterations] = {}

    def place(result: tuple[Box, np.ndarray, Iterations]) -> None:
        box, pixels, histories[box] = result
        shared = box.clipped(plan.box)
        image[shared.relative_to(plan.box).slices] = pixels[shared.relative_to(box).slices]

    count = counting(progress, "tiles", plan.tile_count, place)
    runner.run(Task(restore_tile, (tile,), count) for tile in plan.tiles())
    return image, _mean_history(histories)


def _by_paper(plan: Plan, runner: Runner, progress: Progress) -> tuple[np.ndarray, Iterations]:
    from .paper.run import restore_by_paper

    folder = None  # for the checkpoint of a long run, which workers must be able to see
    if isinstance(plan.to, FileDestination):
        folder = "." if storage.is_url(plan.to.name) else os.path.dirname(plan.to.name)  # noqa: PTH120
    elif not runner.shares_memory:
        folder = "."
    pixels, history = restore_by_paper(plan.source, plan.settings, plan.samples, runner, progress, folder)
    return pixels[plan.box.slices], history


def restore_pixels(plan: Plan, runner: Runner, progress: Progress) -> tuple[np.ndarray, Iterations]:
    """Upright (H, W, C), with any mask as one more channel."""
    return (_by_paper if plan.is_by_paper else _by_tiles)(plan, runner, progress)


def as_source(pixels: np.ndarray, samples: Samples) -> Source:
    """Finished (H, W, C) pixels, which tiles hand on as they are."""
    info = Info("array", pixels.shape[:2], pixels.shape[2], samples=samples, has_bands=True, unchanged="it is finished")
    return PixelSource(info, pixels, None)


def as_decoded(source: Source, box: Box, samples: Samples) -> np.ndarray:
    """A window of the upright picture, as a result would show it without restoring."""
    plain = PixelSource(source.info, source.decoded, None)
    plain.validity = source.validity
    return Tile.of(plain, box, samples, SolverOptions()).restore()[0]


def _sample_boxes(shape: tuple[int, ...]) -> list[Box]:
    return [Box.around(shape)] if shape[0] * shape[1] <= _SAMPLED_WHOLE else spread_boxes(shape, _SAMPLE_SIDE, 3)


def sample_of(pixels: np.ndarray) -> np.ndarray:
    """A few windows, one below the other, by which to choose a lossy result's quality."""
    return np.concatenate([pixels[box.slices] for box in _sample_boxes(pixels.shape)])


def decoded_sample(plan: Plan) -> np.ndarray:
    """The same windows of the input."""
    boxes = _sample_boxes(plan.box.shape)
    return np.concatenate([as_decoded(plan.source, box.moved(plan.box), plan.samples) for box in boxes])
