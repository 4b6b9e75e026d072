"""Open an image as it is to be restored: by its file's coding, and by the compression history in its pixels."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ..errors import reading
from ..formats import SniffedFile, sniff
from ..picture.limits import Limits
from ..picture.source import Source
from ..storage import Location, name_of
from .settings import DATA, Settings

if TYPE_CHECKING:
    import numpy as np

    from ..picture.pixels import WindowReader

_EARLIER_RESULT = "it is a result of ppsd; to restore it once more, give --assume-quality"
_SPARED = "its estimated PSNR is not under the threshold of --below"
_PLANES_ESTIMATED = 3


def _with_history(source: Source, settings: Settings) -> Source:
    from ..history.examine import assume_past, examine

    if settings.assume_quality == "none":
        return source
    if settings.assume_quality is not None:
        return assume_past(source, int(settings.assume_quality), settings.options.weights)
    if source.info.coding.given:
        return source
    return examine(source, settings.options.weights, is_whole_only=settings.method == "paper")


def _left_alone(source: Source, why: str) -> Source:
    from ..picture.pixels import PixelSource, pixels_of

    alone = PixelSource(dataclasses.replace(source.info, unchanged=why), pixels_of(source), None)
    alone.validity = source.validity
    return alone


def is_data(source: Source) -> bool:
    """Return True for a lossless image in a dataset, which keeps its bytes."""
    return source.info.unchanged == DATA


def _prepared(name: str, prepare: Callable[[Source], Source], plane: Source) -> Source:
    with reading(name):
        return prepare(plane)


def estimate_psnr(source: Source) -> float | None:
    """Estimate the PSNR that a survey tells and --below goes by. A stack gets that of a few planes' mean error."""
    from ..history.estimate import estimated_psnr

    planes = source.plane_openers()
    count = min(len(planes), _PLANES_ESTIMATED)
    found = [estimated_psnr(planes[(2 * number + 1) * len(planes) // (2 * count)]()) for number in range(count)]
    if count == 1:
        return found[0]
    if not (errors := [10 ** (-each / 10) for each in found if each is not None]):
        return None
    return round(-10 * math.log10(sum(errors) / len(errors)), 2) if any(errors) else math.inf


def has_nothing_to_restore(source: Source) -> bool:
    """Return True if that is known without opening further planes."""
    return bool(source.info.unchanged) and not source.stack


def is_spared(source: Source) -> bool:
    """Return True if --below is all that keeps an image from being restored."""
    return source.info.unchanged == _SPARED


def is_below(estimate: float | None, below: float) -> bool:
    return estimate is not None and estimate < below


def spared(source: Source, why: str = _SPARED) -> Source:
    """Return a source of the decoded pixels, which are left as they are for the reason given."""
    alone = source.map_planes(partial(_left_alone, why=why))
    alone.info = dataclasses.replace(alone.info, unchanged=why)
    return alone


def examined(source: Source, name: str, settings: Settings, *, is_result: bool = False) -> Source:
    """Return a reader's source with its compression history, or spared. This is decided once for the whole image."""
    is_insisted_on = settings.assume_quality not in (None, "none") or settings.codec
    if is_result and not is_insisted_on:
        prepare = partial(_left_alone, why=_EARLIER_RESULT)
    else:
        prepare = partial(_with_history, settings=settings)
    with reading(name):
        if settings.lossless_is_data and all(open_().info.unchanged for open_ in source.plane_openers()):
            return spared(source, DATA)
        source = source.map_planes(partial(_prepared, name, prepare))
        if settings.below is None or has_nothing_to_restore(source) or is_below(estimate_psnr(source), settings.below):
            return source
        return spared(source)


def open_picture(file: SniffedFile | Location, settings: Settings, task_pixels: float = math.inf) -> Source:
    """Open a file, and examine its image."""
    if not isinstance(file, SniffedFile):
        with reading(name_of(file)):
            file = sniff(file, keeps_content=True)
    source = file.open(Limits(settings.max_pixels, task_pixels, settings.salvage), settings.codec)
    return examined(source, file.name, settings, is_result=file.stamp() is not None)


def open_array(
    pixels: "np.ndarray | WindowReader",
    shape: tuple[int, ...],
    dtype: "np.dtype",
    peak: float,
    settings: Settings,
    *,
    keeps_scale: bool,
) -> Source:
    """Examine decoded pixels, or a function that gives a window of them. `peak` is the value of white."""
    from ..formats.decoded import array_info, decoded_source

    source = decoded_source(array_info(shape, dtype, peak), pixels, settings.codec, keeps_scale=keeps_scale)
    return examined(source, "the array", settings)
