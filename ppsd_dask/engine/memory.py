"""Restore a plan's pixels into memory."""

import numpy as np

from ..clusters import Progress, Rounds, Runner, Task, counting
from ..geometry import Box, spread_boxes
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from ..solver.admm import Iteration
from ..solver.options import SolverOptions
from ..solver.planes import Iterations
from .plan import Plan
from .tiles import Tile

_SAMPLED_WHOLE = 300_000  # pixels
_SAMPLE_SIDE = 176


def restore_tile(tile: Tile) -> tuple[Box, np.ndarray, Iterations]:
    return tile.box, *tile.restore()


def _mean_history(histories: dict[Box, Iterations]) -> Iterations:
    """Average the tiles' histories by area, in an order that does not depend on which tile finished first."""
    parts = [(box.area, history) for box, history in sorted(histories.items()) if history]
    areas = [area for area, _ in parts]
    return tuple(
        Iteration(lines[0].number, lines[0].sigma, float(np.average([line.residual for line in lines], weights=areas)))
        for lines in zip(*(history for _, history in parts), strict=False)
    )


def restore_pixels(plan: Plan, runner: Runner, progress: Progress) -> Rounds[tuple[np.ndarray, Iterations]]:
    """Restore a plan's upright (H, W, C) pixels, with any mask as one more channel."""
    if plan.is_by_paper:
        from .paper.run import PaperRun

        return (yield from PaperRun(plan, runner, progress).rounds())
    image = np.empty((*plan.box.shape, plan.info.result_channels), plan.samples.dtype)
    histories: dict[Box, Iterations] = {}

    def place(result: tuple[Box, np.ndarray, Iterations]) -> None:
        box, pixels, histories[box] = result
        shared = box.clipped(plan.box)
        image[shared.relative_to(plan.box).slices] = pixels[shared.relative_to(box).slices]

    count = counting(progress, "tiles", plan.tile_count, place)
    yield (Task(restore_tile, (tile,), count) for tile in plan.tiles())
    return image, _mean_history(histories)


def as_source(pixels: np.ndarray, samples: Samples) -> Source:
    """Return a source of finished (H, W, C) pixels, which tiles hand on as they are."""
    info = Info("array", pixels.shape[:2], pixels.shape[2], samples=samples, has_bands=True, unchanged="it is finished")
    return PixelSource(info, pixels, None)


def as_decoded(source: Source, box: Box, samples: Samples) -> np.ndarray:
    """Return a window of the upright image, as a result would show it without restoring."""
    plain = PixelSource(source.info, source.decoded, None)
    plain.validity = source.validity
    return Tile.of(plain, box, samples, SolverOptions()).restore()[0]


def _sample_boxes(shape: tuple[int, ...]) -> list[Box]:
    return [Box.around(shape)] if shape[0] * shape[1] <= _SAMPLED_WHOLE else spread_boxes(shape, _SAMPLE_SIDE, 3)


def sample_of(pixels: np.ndarray) -> np.ndarray:
    """Return a few sample windows, one below the other, by which to choose a lossy result's quality."""
    return np.concatenate([pixels[box.slices] for box in _sample_boxes(pixels.shape)])


def decoded_sample(plan: Plan) -> np.ndarray:
    """Return the windows of the input that `sample_of` takes of the result."""
    boxes = _sample_boxes(plan.box.shape)
    return np.concatenate([as_decoded(plan.source, box.moved(plan.box), plan.samples) for box in boxes])
