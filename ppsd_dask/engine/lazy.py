"""Restoration as a layer of a Dask array's graph: one task makes an image's plan, and one carries out each tile's."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from ..errors import SettingsError
from ..formats.decoded import array_info, usual_peak
from ..geometry import Box, Grid, tiles
from .execution import carry_out
from .opening import open_array
from .plan import Plan, make_plan
from .settings import Settings

_REACH = 192  # no restorer's halo, grown to its grid, goes farther
_EXAMINED_WHOLE = 17_000_000  # pixels; the search for a compression history reads only a few windows of a larger image

_chunks_at_hand: ContextVar[tuple[Box, np.ndarray] | None] = ContextVar("at_hand", default=None)


class _Windows:
    """Gives windows of a Dask array: from the chunks that the running task holds, or else by computing them."""

    def __init__(self, picture: Any) -> None:
        self.picture = picture

    def __call__(self, box: Box) -> np.ndarray:
        if (held := _chunks_at_hand.get()) and box.clipped(held[0]) == box:
            return held[1][box.relative_to(held[0]).slices]
        return self.picture[box.slices].compute()


@contextlib.contextmanager
def _holding(box: Box, pixels: np.ndarray) -> Iterator[None]:
    """Offer a task's pixels to `_Windows`, since a plan holds none."""
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise SettingsError("pixels must be finite")
    token = _chunks_at_hand.set((box, pixels))
    try:
        yield
    finally:
        _chunks_at_hand.reset(token)


@dataclasses.dataclass(frozen=True)
class _LazyImage:
    picture: Any  # None if the task gets all of it
    shape: tuple[int, ...]
    dtype: np.dtype
    settings: Settings
    keeps_scale: bool


def _plan_image(given: _LazyImage, peak: float, whole: np.ndarray | None) -> Plan:
    windows = _Windows(given.picture)
    with contextlib.nullcontext() if whole is None else _holding(Box.around(whole.shape), whole):
        source = open_array(windows, given.shape, given.dtype, peak, given.settings, keeps_scale=given.keeps_scale)
    windows.picture = None  # so that the plan does not carry the graph to every worker
    return make_plan(source, given.settings)


def _restore_chunk(plan: Plan, box: Box, around: Box, chunks: list[Any]) -> np.ndarray:
    pixels = np.concatenate([np.concatenate(row, axis=1) for row in chunks])
    with _holding(around, pixels):
        restored = carry_out(plan.within(box)).pixels
    assert restored is not None
    return restored if pixels.ndim == 3 else restored[..., 0]


def _restore_image(picture: Any, settings: Settings, peak: Any, keeps_scale: bool) -> Any:
    side, shape = settings.tile, picture.shape
    is_small = shape[0] * shape[1] <= _EXAMINED_WHOLE
    given = _LazyImage(None if is_small else picture, shape, picture.dtype, settings, keeps_scale)
    token = tokenize(
        picture, peak, settings.describe(), settings.method_tag, keeps_scale, id(settings.options.callback)
    )
    plan = delayed(_plan_image)(
        delayed(given, name=f"ppsd-given-{token}", traverse=False),
        peak,
        picture if is_small else None,
        dask_key_name=f"ppsd-plan-{token}",
    )
    picture = picture.rechunk((side, side, -1)[: picture.ndim])
    name, last = f"ppsd-restore-{token}", (0,) * (picture.ndim - 2)
    layer: dict[Any, Task] = {}
    for box in tiles(shape, side):
        around = box.grown(_REACH, Grid((side, side))).clipped(Box.around(shape))
        rows, columns = (range(around[axis] // side, -(-around[axis + 2] // side)) for axis in (0, 1))
        chunks = List(*(List(*(TaskRef((picture.name, row, column, *last)) for column in columns)) for row in rows))
        key = name, box.top // side, box.left // side, *last
        layer[key] = Task(key, _restore_chunk, TaskRef(plan.key), box, around, chunks)
    dtype = np.dtype(f"uint{settings.depth}") if settings.depth in (8, 16) else picture.dtype
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[picture, plan])
    return da.Array(graph, name, picture.chunks, meta=np.empty((0,) * picture.ndim, dtype))


def restore_lazily(array: Any, settings: Settings, has_channels: bool, data_range: float | None) -> Any:
    """Restore a Dask array whose axes count images, and then are y, x and any channels."""
    if settings.is_heavy:
        raise SettingsError("the paper's method is not lazy; use restore")
    lead = array.shape[: -3 if has_channels else -2]
    array_info(array.shape[len(lead) :], array.dtype, 1 if data_range is None else data_range)
    is_plain = array.dtype in (np.uint8, np.uint16)
    peak = data_range or (
        usual_peak(array.dtype, 0) if is_plain else delayed(usual_peak, pure=True)(array.dtype, abs(array).max())
    )
    indices = itertools.product(*map(range, lead))
    restored = [_restore_image(array[index], settings, peak, data_range is not None) for index in indices]
    for length in reversed(lead):
        restored = [da.stack(restored[start : start + length]) for start in range(0, len(restored), length)]
    return restored[0]
