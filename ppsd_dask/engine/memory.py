"""Restore one plane into memory, by either method."""

import numpy as np

from ..clusters.progress import Progress
from ..clusters.runner import Runner
from ..picture.limits import Limits
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from ..solver.planes import History
from .settings import Settings
from .tiles import output_samples, restore_tiles

_PAPER_BYTES_PER_SAMPLE = 80


def check_room(info: Info, settings: Settings) -> None:
    """For a result that is held whole. Raises the verdict without the file's name."""
    is_paper = settings.method == "paper"
    per_sample = _PAPER_BYTES_PER_SAMPLE if is_paper else output_samples(info, settings.depth).dtype.itemsize
    Limits(settings.max_pixels).check_whole(info.shape, info.channels * per_sample)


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
