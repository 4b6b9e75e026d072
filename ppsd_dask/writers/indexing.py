"""Give a sink a picture's indices in place of their colours, where there is nothing to restore."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..picture.pixels import PixelSource
from ..picture.source import Info, Source
from ..picture.stack import StackSource
from .sinks import Sink

_MEASURED = "its pixels are numbers in a palette"


def _can_index(sink: Sink, info: Info) -> bool:
    palette = info.metadata.palette
    if not palette or palette.indices is None or "palette" not in sink.fields:
        return False
    if sink.family == "tiff":  # whose palette has no alpha
        return not palette.has_alpha
    return sink.is_store or not info.has_mask


def _indexed_info(info: Info) -> Info:
    assert info.metadata.palette
    metadata = replace(info.metadata, palette=replace(info.metadata.palette, indices=None))
    return replace(info, channels=1, colour="grey", metadata=metadata, range=None)


def _as_indices(source: Source) -> Source:
    palette = source.info.metadata.palette
    assert palette
    assert palette.indices is not None
    info = replace(_indexed_info(source.info), unchanged=source.info.unchanged or _MEASURED)
    result = PixelSource(info, palette.indices, None)
    result.validity = source.validity
    return result


def _opened(open_: Callable[[], Source], prepare: Callable[[Source], Source]) -> Source:
    return prepare(open_())


def indexed(sink: Sink, source: Source) -> Source:
    info = source.info
    if not isinstance(source, StackSource):
        return _as_indices(source) if info.unchanged and _can_index(sink, info) else source
    stack, prepare = source.stack, _as_indices
    if stack.are_pages and sink.can_hold_pages:
        prepare = partial(indexed, sink)
    elif not stack.are_pages and _can_index(sink, info):  # a microscope's planes, which share one table
        info = _indexed_info(info)
    else:
        return source
    return StackSource(info, replace(stack, planes=[partial(_opened, each, prepare) for each in stack.planes]))
