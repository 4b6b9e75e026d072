"""Restoration as a layer of a Dask array's graph. It gives the same pixels as the eager path."""

import itertools
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from ..errors import SettingsError
from ..picture.depth import output_samples
from ..picture.geometry import Box, Grid, sample_boxes, tiles
from ..picture.pixels import Coding, PixelSource, colour_channels
from ..picture.source import Info
from ..readers.decoded import array_info, coding_for, usual_peak
from .settings import Settings
from .tiles import Tile

_REACH = 128  # no codec's halo, grown to its grid, goes farther


def _measure(shape: tuple[int, ...], settings: Settings, peak: Any, *windows: np.ndarray) -> tuple[Info, Coding]:
    info = array_info(shape, windows[0].dtype, peak)
    samples = [(box, colour_channels(window, info)) for box, window in zip(sample_boxes(shape), windows, strict=True)]
    return info, coding_for(settings.codec, samples)


def _restore_chunk(
    measured: tuple[Info, Coding], settings: Settings, box: Box, around: Box, chunks: list[Any]
) -> np.ndarray:
    pixels = np.concatenate([np.concatenate(row, axis=1) for row in chunks])
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise SettingsError("pixels must be finite")
    info, coding = measured
    source = PixelSource(info, lambda window: pixels[window.relative_to(around).slices], coding)
    tile = Tile.of(source, box, output_samples(info, settings.depth), settings.options)
    restored = tile.restore()[0]
    return restored if pixels.ndim == 3 else restored[..., 0]


def _restore_picture(picture: Any, settings: Settings, peak: Any) -> Any:
    side, shape = settings.tile, picture.shape
    windows = [picture[box.slices] for box in sample_boxes(shape)]
    measured = delayed(_measure, pure=True)(shape, delayed(settings, traverse=False), peak, *windows)
    picture = picture.rechunk((side, side, -1)[: picture.ndim])
    name, last = f"ppsd-restore-{tokenize(picture, measured.key)}", (0,) * (picture.ndim - 2)
    layer: dict[Any, Task] = {}
    for box in tiles(shape, side):
        around = box.grown(_REACH, Grid((side, side))).clipped(Box.around(shape))
        rows, columns = (range(around[axis] // side, -(-around[axis + 2] // side)) for axis in (0, 1))
        chunks = List(*(List(*(TaskRef((picture.name, row, column, *last)) for column in columns)) for row in rows))
        key = name, box.top // side, box.left // side, *last
        layer[key] = Task(key, _restore_chunk, TaskRef(measured.key), settings, box, around, chunks)
    dtype = np.dtype(f"uint{settings.depth}") if settings.depth in (8, 16) else picture.dtype
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[picture, measured])
    return da.Array(graph, name, picture.chunks, meta=np.empty((0,) * picture.ndim, dtype))


def restore_lazily(array: Any, settings: Settings, channel_axis: Any, data_range: float | None) -> Any:
    array = da.asarray(array)
    if channel_axis == "auto":
        channel_axis = -1 if array.ndim > 2 and array.shape[-1] <= 4 else None
    pictures = array if channel_axis is None else da.moveaxis(array, channel_axis, -1)
    lead = pictures.shape[: -2 if channel_axis is None else -3]
    array_info(pictures.shape[len(lead) :], array.dtype, 1 if data_range is None else data_range)
    is_plain = array.dtype in (np.uint8, np.uint16)
    peak = data_range or (
        usual_peak(array.dtype, 0) if is_plain else delayed(usual_peak, pure=True)(array.dtype, array.max())
    )
    restored = [_restore_picture(pictures[index], settings, peak) for index in itertools.product(*map(range, lead))]
    for length in reversed(lead):
        restored = [da.stack(restored[start : start + length]) for start in range(0, len(restored), length)]
    return restored[0] if channel_axis is None else da.moveaxis(restored[0], -1, channel_axis)
