"""A result's bytes and the time to write them, from the real sink on a few cells that stand in for it."""

import io
import math
from typing import NamedTuple

import numpy as np

from ...formats.layout import Layout
from ...picture.geometry import count_tiles
from ..memory import sample_of
from ..plan import Plan
from .constants import constants
from .timing import is_first, seconds_of
from .windows import Windows

_SPECK = 8  # the side of a picture that costs only what every file does
_BLUR = 2.0
_LARGE = 1_500_000  # pixels, from which more cells are coded
_STORE_FILE_BYTES = 1000  # of a level's description


class Writing(NamedTuple):
    seconds: float
    bytes: float
    gives_way: bool = False  # to a copy of the input, as it would lose what restoring gains


def _blurring(side: int) -> np.ndarray:
    weights = np.exp(-0.5 * np.square(np.subtract.outer(np.arange(side), np.arange(side)) / _BLUR))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def as_if_restored(cells: np.ndarray, colours: int, reach: float) -> np.ndarray:
    """A blur that moves no sample by more than `reach` codes to about as many bytes as a restoration."""
    planes = np.ascontiguousarray(np.moveaxis(cells[..., :colours], -1, 0), np.float32)
    finite = np.nan_to_num(planes, posinf=0, neginf=0)
    change = _blurring(planes.shape[-2]) @ finite @ _blurring(planes.shape[-1]).T - finite
    planes += reach * np.tanh(change / reach)
    result = cells.copy()
    result[..., :colours] = np.moveaxis(planes if cells.dtype.kind == "f" else np.rint(planes), 0, -1)
    return result


def as_far_as(restored: np.ndarray, decoded: np.ndarray, change: float) -> np.ndarray:
    """`decoded`, moved to that RMS distance. A quality is chosen by it, and a restoration moves more than a blur."""
    difference = decoded.astype(np.float32) - restored
    if not (found := float(np.sqrt(np.mean(np.square(difference))))) > 0:
        return decoded
    moved = restored + difference * (change / found)
    if decoded.dtype.kind != "f":
        moved = np.rint(moved).clip(np.iinfo(decoded.dtype).min, np.iinfo(decoded.dtype).max)
    return moved.astype(decoded.dtype)


def reach_of(plan: Plan) -> tuple[str, str]:
    """Which of the constants tells how far this restoration moves samples, against the picture's RMS error."""
    coding = plan.source.info.coding
    damage = "past" if coding.past and not coding.hidden_jpeg else "jpeg" if coding.codec == "jpeg" else "other"
    return "learned" if plan.settings.options.weights else "classic", damage


def _in_levels(name: str, plan: Plan, psnr: float | None) -> float:
    if plan.source.info.unchanged or psnr is None:
        return 0.0
    method, damage = reach_of(plan)
    error = plan.samples.peak * 10 ** (-psnr / 20)
    return constants()[name][method][damage] * error * min(1, plan.settings.options.strength)


def _joined(cells: np.ndarray) -> np.ndarray:
    rows, columns, height, width, channels = cells.shape
    return np.ascontiguousarray(cells.swapaxes(1, 2)).reshape(rows * height, columns * width, channels)


def _coded_size(layout: Layout, pixels: np.ndarray, stamp: str, quality: int | None) -> int:
    if layout.sink.is_store:
        import imagecodecs

        return len(imagecodecs.zstd_encode(np.moveaxis(pixels, 2, 0).tobytes(), 1)) + _STORE_FILE_BYTES
    if layout.takes_tiles:
        return sum(len(data) + len(mask) for data, mask in layout.compress_tiles(pixels)) + _STORE_FILE_BYTES
    layout.write(stream := io.BytesIO(), pixels, stamp, quality, 1)
    return stream.seek(0, io.SEEK_END)


def _level_shapes(plan: Plan, layout: Layout) -> tuple[tuple[int, int], ...]:
    if not layout.has_levels:
        return (plan.box.shape,)
    from ..pyramid import level_shapes

    return level_shapes(plan.box.shape, is_flat=False)


def staging_work(plan: Plan, layout: Layout) -> tuple[float, ...]:
    """Results, arrays, chunks and megabytes. A plane of a stack has its share of the one result."""
    shapes, sample_bytes = _level_shapes(plan, layout), plan.info.result_channels * plan.samples.dtype.itemsize
    chunks = sum(count_tiles(each, plan.settings.tile) for each in shapes)
    return 1 / layout.arrangement.planes, len(shapes), chunks, sum(map(math.prod, shapes)) * sample_bytes / 1e6


def _staging_seconds(plan: Plan, layout: Layout) -> float:
    if not (plan.is_staged or (layout.takes_tiles and plan.to and not plan.to.is_member)):
        return 0.0
    rates = constants()["staging"]["store" if layout.sink.is_store else "file"]
    return float(np.dot(rates, staging_work(plan, layout)))


def foresee_writing(plan: Plan, windows: Windows, psnr: float | None) -> Writing:
    layout, to = plan.layout, plan.to
    if layout is None or to is None:
        return Writing(0.0, plan.box.area * plan.info.result_channels * plan.samples.dtype.itemsize)
    cells, detail = windows.typical_cells(4 if layout.takes_tiles or plan.box.area > _LARGE else 2)
    reach = _in_levels("reach", plan, psnr)
    restored = _joined(as_if_restored(cells, plan.info.colour_channels, reach) if reach else cells)
    starts_threads, quality, choosing = layout.sink.starts_threads, None, 0.0

    def code(pixels: np.ndarray) -> tuple[int, float]:
        return seconds_of(lambda: _coded_size(layout, pixels, str(to.stamp), quality), starts_threads=starts_threads)

    speck = np.ascontiguousarray(restored[:_SPECK, :_SPECK])
    if is_first(("writing", layout.sink.name, layout.takes_tiles)):
        code(speck)
    if layout.chooses_quality:
        decoded = _joined(cells)
        if layout.sink.has_lossless:  # too small a change would call for that, at several times the size
            decoded = as_far_as(restored, decoded, _in_levels("change", plan, psnr))
        quality, choosing = seconds_of(lambda: layout.choose_quality(restored, decoded), starts_threads=starts_threads)
    (fixed_size, fixed_seconds), (size, seconds) = code(speck), code(restored)
    if layout.takes_tiles:  # even a speck fills a tile
        fixed_seconds = 0.0

    def times_as_many(pixels: float) -> float:
        cell_pixels, speck_pixels = (math.prod(each.shape[:2]) for each in (restored, speck))
        return (pixels - speck_pixels) / max(1, cell_pixels - speck_pixels)

    def seconds_for(pixels: float) -> float:
        return fixed_seconds + max(0.0, seconds - fixed_seconds) * times_as_many(pixels)

    if layout.chooses_quality:
        sampled = sample_of(np.broadcast_to(False, plan.box.shape)).size
        choosing *= seconds_for(sampled) / max(seconds, 1e-6)
        if to.may_copy and quality in (None, 100) and not plan.info.notes:
            return Writing(choosing, 0, gives_way=True)
    pixels = sum(map(math.prod, _level_shapes(plan, layout)))
    is_compressed = layout.takes_tiles or not layout.sink.can_take_tiles
    return Writing(
        choosing + seconds_for(pixels) + _staging_seconds(plan, layout),
        fixed_size + max(0, size - fixed_size) * times_as_many(pixels) * (detail if is_compressed else 1),
    )
