"""Labels and palettes: give a sink an image's classes as they are, where there is nothing to restore."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..picture.geometry import sample_boxes
from ..picture.pixels import PixelSource
from ..picture.source import Info, Source
from .table import Format

_MEASURED = "its pixels are numbers in a palette"
_FEW_VALUES = 64
_MOSTLY_FLAT = 0.8  # the share of equal neighbours from which one channel with more values is a map of classes too
_PLANES_SAMPLED = 3


def _can_index(sink: Format, info: Info) -> bool:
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


def _page_for(sink: Format, page: Source) -> Source:
    """Prepare one page of a plain TIFF, which is judged by itself."""
    page = source_for(sink, page)
    page.info = replace(page.info, holds_labels=looks_like_labels(page))
    return page


def source_for(sink: Format, source: Source) -> Source:
    """Return what to write: a palette's indices where the format can keep them, and otherwise the same source."""
    info = source.info
    if not (stack := source.stack):
        return _as_indices(source) if info.unchanged and _can_index(sink, info) else source
    prepare = _as_indices
    if stack.are_pages and sink.can_hold_pages:
        prepare = partial(_page_for, sink)
    elif not stack.are_pages and _can_index(sink, info):  # a microscope's planes, which share one table
        info = _indexed_info(info)
    else:
        return source
    prepared = source.map_planes(prepare)
    prepared.info = info
    return prepared


def _has_few_values(window: np.ndarray) -> bool:
    if window.shape[2] == 1 and np.count_nonzero(window[:, 1:] == window[:, :-1]) >= _MOSTLY_FLAT * window[:, 1:].size:
        return True
    channels = np.moveaxis(window, 2, 0)
    if any(len(np.unique(each)) > _FEW_VALUES for each in channels):
        return False
    return len(np.unique(np.ascontiguousarray(window).view(f"V{window.itemsize * len(channels)}"))) <= _FEW_VALUES


def looks_like_labels(source: Source) -> bool:
    """Return True for unchanged integer data with few distinct values, or with many in large flat areas."""
    info = source.info
    if info.holds_labels or info.metadata.is_indexed:
        return True
    if info.samples.dtype.kind == "f" or info.calibration:
        return False
    if source.stack:
        planes = source.stack.planes
        return all(looks_like_labels(each()) for each in planes[:: -(-len(planes) // _PLANES_SAMPLED)])
    return bool(info.unchanged) and all(_has_few_values(source.decoded(box)) for box in sample_boxes(info.shape))
