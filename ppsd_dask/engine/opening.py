"""Open a picture as it is to be restored: by its file's coding, and by what its pixels show of their past."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ..errors import reading
from ..formats import open_source, read_stamp
from ..picture.limits import Limits
from ..picture.source import Source
from ..picture.stack import StackSource
from ..storage import Location, name_of
from .settings import DATA, Settings

if TYPE_CHECKING:
    import numpy as np

    from ..picture.pixels import WindowReader

_EARLIER_RESULT = "it is a result of ppsd; to restore it once more, give --assume-quality"
_SPARED = "its estimated PSNR is not below the threshold"
_PLANES_ESTIMATED = 3


def with_past(source: Source, settings: Settings) -> Source:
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


def _is_lossless(source: Source) -> bool:
    """Return True if the reader found no coding to undo, in any plane."""
    if isinstance(source, StackSource):
        return all(_is_lossless(open_()) for open_ in source.stack.planes)
    return bool(source.info.unchanged)


def is_data(source: Source) -> bool:
    """Return True for a lossless image in a dataset, which keeps its bytes."""
    return source.info.unchanged == DATA


def _open_plane(name: str, open_: Callable[[], Source], prepare: Callable[[Source], Source]) -> Source:
    with reading(name):
        return prepare(open_())


def _each_plane(source: Source, name: str, prepare: Callable[[Source], Source]) -> Source:
    if not isinstance(source, StackSource):
        return prepare(source)
    planes = [partial(_open_plane, name, each, prepare) for each in source.stack.planes]
    return StackSource(source.info, dataclasses.replace(source.stack, planes=planes))


def estimate_psnr(source: Source) -> float | None:
    """What a survey tells, and what `below` goes by. A stack gets that of its mean error, from a few planes."""
    from ..history.estimate import estimated_psnr

    if not isinstance(source, StackSource):
        return estimated_psnr(source)
    planes, count = source.stack.planes, min(len(source.stack.planes), _PLANES_ESTIMATED)
    found = [estimated_psnr(planes[(2 * number + 1) * len(planes) // (2 * count)]()) for number in range(count)]
    if not (errors := [10 ** (-each / 10) for each in found if each is not None]):
        return None
    return round(-10 * math.log10(sum(errors) / len(errors)), 2) if any(errors) else math.inf


def is_spared(source: Source) -> bool:
    """Whether `below` is all that keeps it from being restored."""
    return source.info.unchanged == _SPARED


def is_below(estimate: float | None, below: float) -> bool:
    return estimate is not None and estimate < below


def spared(source: Source, name: str, why: str = _SPARED) -> Source:
    alone = _each_plane(source, name, partial(_left_alone, why=why))
    alone.info = dataclasses.replace(alone.info, unchanged=why)
    return alone


def _chosen(source: Source, name: str, below: float | None) -> Source:
    if below is None or (source.info.unchanged and not isinstance(source, StackSource)):
        return source
    return source if is_below(estimate_psnr(source), below) else spared(source, name)


def examined(source: Source, name: str, settings: Settings, *, is_result: bool = False) -> Source:
    """From a source as its reader gives it. Every verdict is reached here, once for the whole picture."""
    is_insisted_on = settings.assume_quality not in (None, "none") or settings.codec
    if is_result and not is_insisted_on:
        prepare = partial(_left_alone, why=_EARLIER_RESULT)
    else:
        prepare = partial(with_past, settings=settings)
    with reading(name):
        if settings.lossless_is_data and _is_lossless(source):
            return spared(source, name, DATA)
        return _chosen(_each_plane(source, name, prepare), name, settings.below)


def open_picture(location: Location, settings: Settings, task_pixels: float = math.inf) -> Source:
    source = open_source(location, Limits(settings.max_pixels, task_pixels, settings.salvage), settings.codec)
    return examined(source, name_of(location), settings, is_result=read_stamp(location) is not None)


def open_array(
    pixels: "np.ndarray | WindowReader",
    shape: tuple[int, ...],
    dtype: "np.dtype",
    peak: float,
    settings: Settings,
    *,
    keeps_scale: bool,
) -> Source:
    """Decoded pixels, or a function that gives a window of them. `peak` is the value of white."""
    from ..formats.decoded import array_info, decoded_source

    source = decoded_source(array_info(shape, dtype, peak), pixels, settings.codec, keeps_scale=keeps_scale)
    return examined(source, "the array", settings)


def first_plane(source: Source, advice: str | None) -> Source:
    """For what holds a single picture. `advice` tells how to keep the others."""
    if not isinstance(source, StackSource):
        return source
    plane, whole = source.stack.planes[0](), source.info
    metadata = dataclasses.replace(whole.metadata, channels=whole.metadata.channels[:1])
    lost = [f"only the first of its {source.stack} is kept; {advice}"] if advice else []
    notes = tuple(dict.fromkeys([*whole.notes, *lost, *plane.info.notes]))
    plane.info = dataclasses.replace(plane.info, metadata=metadata, left_out=whole.left_out, notes=notes)
    return plane
