"""Open a picture as it is to be restored: by its file's coding, and by what its pixels show of their past."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

from ..errors import reading
from ..picture.limits import Limits
from ..picture.source import Source
from ..picture.stack import StackSource
from ..readers import open_source
from ..storage import Location, name_of
from ..storage.stamp import read_stamp
from .settings import Settings

_EARLIER_RESULT = "it is a result of ppsd; to restore it once more, give --assume-quality"


def with_history(source: Source, settings: Settings) -> Source:
    from ..history.examine import assume_past, examine

    if settings.assume_quality == "none":
        return source
    if settings.assume_quality is not None:
        return assume_past(source, int(settings.assume_quality), settings.options.weights)
    if "given" in source.info.coding:
        return source
    return examine(source, settings.options.weights, is_whole_only=settings.method == "paper")


def _left_alone(source: Source) -> Source:
    from ..picture.pixels import PixelSource, pixels_of

    alone = PixelSource(dataclasses.replace(source.info, unchanged=_EARLIER_RESULT), pixels_of(source), None)
    alone.validity = source.validity
    return alone


def _open_plane(name: str, open_: Callable[[], Source], prepare: Callable[[Source], Source]) -> Source:
    with reading(name):
        return prepare(open_())


def open_picture(location: Location, settings: Settings, task_pixels: float = math.inf) -> Source:
    source = open_source(location, Limits(settings.max_pixels, task_pixels, settings.salvage), settings.codec)
    is_insisted_on = settings.assume_quality not in (None, "none") or settings.codec
    prepare = _left_alone if not is_insisted_on and read_stamp(location) else partial(with_history, settings=settings)
    if isinstance(source, StackSource):
        planes = [partial(_open_plane, name_of(location), each, prepare) for each in source.stack.planes]
        return StackSource(source.info, dataclasses.replace(source.stack, planes=planes))
    with reading(name_of(location)):
        return prepare(source)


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
