"""Estimate the time and the bytes that carrying out a plan will take, without restoring the image."""

import dataclasses
import functools
import io
import json
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..formats.layout import Layout
from ..formats.native import helper_seconds
from ..geometry import Box, Grid, count_tiles, spread_boxes
from ..picture.source import Patch, Stack
from .memory import as_decoded, sample_of
from .plan import Plan, make_plan
from .tiles import Tile

FILE = Path(__file__).with_name("cost.json")  # written by workflows.fitting.cost
T = TypeVar("T")
_WHOLE_UP_TO = 600**2  # pixels
_WINDOW_SIDE = 256
_CELL = 64
_TEST_SIDE, _CORNER = 256, 64
_DISTURBED = 1.2  # the ratio of two test runs
_ENOUGH = 0.02  # of a restorer's figure. Beside less work than this, what every call costs is much
_TINY_SIDE = 8  # the side of an image that costs only what every file does
_BLUR = 2.0
_LARGE = 1_500_000  # pixels, from which more cells are coded
_STORE_FILE_BYTES = 1000  # of a level's description
_PLANES_TRIED, _PAGES_TRIED = 3, 12  # pages may differ in size
_READING = 0.03, 1.5e-6  # the most seconds that opening or loading takes: for a file, and for each pixel
_testing = threading.Lock()
_speed_factors: dict[object, float] = {}  # of this process, for each kind of restoration
_COPYING = 3e-9  # seconds for each byte, which is also hashed


@functools.cache
def constants() -> dict[str, Any]:
    """Return the fitted figures."""
    return json.loads(FILE.read_text())


def cpu_seconds(work: Callable[[], T], *, starts_threads: bool = False) -> tuple[T, float]:
    """Return the result of some work, and the CPU time of the calling thread and of its decoder's process.

    x265 starts a thread of its own. The process's time and the clock include it, and other work only raises them.
    """
    own, whole, clock = time.thread_time() + helper_seconds(), time.process_time(), time.perf_counter()
    result = work()
    if starts_threads:
        return result, min(time.process_time() - whole or math.inf, time.perf_counter() - clock)
    return result, time.thread_time() + helper_seconds() - own


def without_start_up(seconds: float, pixels: int) -> float:
    """Bound a measured time of reading, since a process's first image also pays for loading libraries."""
    return min(seconds, _READING[0] + _READING[1] * pixels)


class _SampleWindows:
    """The parts of an image from which its cost is estimated."""

    def __init__(self, plan: Plan) -> None:
        self.plan, box = plan, plan.box
        most = min(max(2, round(math.sqrt(box.area) / 1500)), 8)
        spread = [each.moved(box) for each in spread_boxes(box.shape, _WINDOW_SIDE, most)]
        self.boxes = [box] if box.area <= _WHOLE_UP_TO else spread  # of the upright image

    def _cells(self) -> np.ndarray:
        """Return the windows' decoded pixels, cut into (N, H, W, C) cells."""
        height, width = (min(_CELL, *sides) for sides in zip(*(box.shape for box in self.boxes), strict=True))
        cells = []
        for box in self.boxes:
            pixels = as_decoded(self.plan.source, box, self.plan.samples)
            rows, columns = box.shape[0] // height, box.shape[1] // width
            cut = pixels[: rows * height, : columns * width].reshape(rows, height, columns, width, -1)
            cells.append(cut.swapaxes(1, 2).reshape(rows * columns, height, width, -1))
        return np.concatenate(cells)

    def typical_cells(self, across: int) -> tuple[np.ndarray, float]:
        """Return (rows, columns, H, W, C) decoded cells that range from flat to busy as the image does.

        With them comes the image's mean detail, against theirs. A small image is one cell.
        """
        plan = self.plan
        if plan.box.area <= 2 * (across * _CELL) ** 2:
            return as_decoded(plan.source, plan.box, plan.samples)[None, None], 1.0
        cells = self._cells()
        detail = _detail(cells)
        across = min(across, math.isqrt(len(cells)))
        strata = np.array_split(np.argsort(detail, kind="stable"), across**2)
        chosen = [each[np.abs(detail[each] - detail[each].mean()).argmin()] for each in strata]
        typical = cells[chosen].reshape(across, across, *cells.shape[1:])
        return typical, float(detail.mean() / detail[chosen].mean())


def _detail(cells: np.ndarray) -> np.ndarray:
    """Return about the bits that a sample of each cell takes. Even a flat cell takes some."""
    samples = np.nan_to_num(cells[:, ::4, :, min(1, cells.shape[3] - 1)].astype(np.float32), posinf=0, neginf=0)
    steps = np.abs(np.diff(samples, prepend=samples[..., :1]))
    return np.log2(1 + steps).mean(axis=(1, 2)) + 0.1


def _tile_at(plan: Plan, box: Box) -> Tile:
    return Tile.of(plan.source, box, plan.samples, dataclasses.replace(plan.settings.options, callback=None))


def _coded_parts(patch: Patch) -> list[Patch]:
    return [each for each in (patch, *(inset for _, inset in patch.insets)) if each.planes]


def _without_halo(plan: Plan, box: Box) -> tuple[Tile, Patch]:
    """Load a window as a tile without a halo."""
    tile, source = _tile_at(plan, box), plan.source
    window = tile.stored.grown(0, source.grid).clipped(Box.around(source.info.shape))
    return dataclasses.replace(tile, load_validity=None), source.loader(window)()


def _test_run(plan: Plan, box: Box, *, starts_threads: bool) -> float:
    """Restore the costliest part of a window, and return the time taken, divided by the restorer's own figure."""
    parts = [_without_halo(plan, each.moved(box)) for each in spread_boxes(box.shape, _TEST_SIDE, 2)]
    tile, patch = max(parts, key=lambda part: part[0].cost(part[1]))
    if not (figure := tile.cost(patch)):
        return 1.0
    top, left = tile.box[:2]
    corner, its_patch = _without_halo(plan, Box(top, left, top + _CORNER, left + _CORNER).clipped(tile.box))
    corner.restore(its_patch)  # loading kernels is not part of the cost

    def once() -> float:
        return max(cpu_seconds(partial(tile.restore, patch), starts_threads=starts_threads)[1], 1e-4) / figure

    # A run may have had to load one more kernel, or have been disturbed. Neither makes it quicker.
    quick, slow = sorted([once(), once()])
    return min(quick, once()) if slow > _DISTURBED * quick else quick


def _speed_factor(plan: Plan, box: Box, patch: Patch, figure: float) -> float:
    """Return this machine's time for such a restoration, against the restorer's figure. Each kind is tested once."""
    settings, parts = plan.settings, _coded_parts(patch)
    options = settings.options
    families = [each.planes[0].quantiser[0] for each in parts]
    work = min(figure * min(1, _TEST_SIDE**2 / patch.box.area), _ENOUGH)
    kind = (
        (settings.method_tag, settings.functions, options.effort, options.strength > 1, options.strength < 1),
        options.denoiser if isinstance(options.denoiser, str) else None,
        (families[0], len(parts[0].planes), bool(parts[0].past), plan.info.coding.given),
        round(math.log(work / _ENOUGH, 4)),
    )
    with _testing:
        if kind not in _speed_factors:
            _speed_factors[kind] = _test_run(plan, box, starts_threads=families[0] in ("heic", "hevc"))
        return _speed_factors[kind]


def _middle_tile(plan: Plan) -> Box:
    y, x, side = (plan.box.top + plan.box.bottom) // 2, (plan.box.left + plan.box.right) // 2, plan.settings.tile
    return Box(y, x, y + 1, x + 1).grown(0, Grid((side, side))).clipped(Box.around(plan.source.info.upright_shape))


def _pixels_with_halos(plan: Plan, middle: Tile, patch: Patch) -> float:
    """Count the pixels that are worked on. A region takes whole tiles, and no halo reaches beyond the image."""
    side, shape = plan.settings.tile, plan.source.info.upright_shape
    span = plan.box.grown(0, Grid((side, side))).clipped(Box.around(shape))
    if (model := plan.settings.options.model) and not plan.source.info.unchanged:
        return model.pixels_run(span, shape, side)
    halo = max(abs(outer - inner) for outer, inner in zip(patch.box, middle.stored, strict=True))
    return math.prod(
        end - start + halo * (2 * ((end - start - 1) // side) + (start > 0) + (end < length))
        for start, end, length in zip(span[:2], span[2:], shape, strict=True)
    )


def _paper_seconds(plan: Plan) -> float:
    from .paper.run import plane_jobs

    patch = plan.source.loader(Box.around(plan.source.info.shape))()
    jobs = plane_jobs(plan.source, patch, plan.settings)
    return sum(job.seconds_per_iteration() * job.usual_iterations for job in jobs)


def _restoring_seconds(plan: Plan, windows: _SampleWindows) -> float:
    """Estimate the time for loading and restoring the plan's tiles."""
    if plan.is_by_paper:
        return _paper_seconds(plan)
    middle = _tile_at(plan, _middle_tile(plan))
    patch, loading = cpu_seconds(middle.load)
    per_pixel = without_start_up(loading, patch.box.area) / patch.box.area
    if not plan.source.info.unchanged:
        parts = [(middle, patch) if box == middle.box else _without_halo(plan, box) for box in windows.boxes]
        figures = [tile.cost(each) for tile, each in parts]
        if most := max(figures):
            tile, costliest = parts[figures.index(most)]
            factor = _speed_factor(plan, tile.box, costliest, most)
            per_pixel += factor * sum(figures) / sum(each.box.area for _, each in parts)
    return per_pixel * _pixels_with_halos(plan, middle, patch)


class _Writing(NamedTuple):
    seconds: float
    bytes: float
    is_copy: bool = False  # the input is copied, as coding would lose what restoring gains


def _blurring(side: int) -> np.ndarray:
    weights = np.exp(-0.5 * np.square(np.subtract.outer(np.arange(side), np.arange(side)) / _BLUR))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def as_if_restored(cells: np.ndarray, colours: int, reach: float) -> np.ndarray:
    """Blur cells, moving no sample by more than `reach`, so that they code to about a restoration's bytes."""
    planes = np.ascontiguousarray(np.moveaxis(cells[..., :colours], -1, 0), np.float32)
    finite = np.nan_to_num(planes, posinf=0, neginf=0)
    change = _blurring(planes.shape[-2]) @ finite @ _blurring(planes.shape[-1]).T - finite
    planes += reach * np.tanh(change / reach)
    result = cells.copy()
    result[..., :colours] = np.moveaxis(planes if cells.dtype.kind == "f" else np.rint(planes), 0, -1)
    return result


def _at_distance(restored: np.ndarray, decoded: np.ndarray, change: float) -> np.ndarray:
    """Move `decoded` to an RMS distance from `restored`. A restoration moves more than a blur does."""
    difference = decoded.astype(np.float32) - restored
    if not (found := float(np.sqrt(np.mean(np.square(difference))))) > 0:
        return decoded
    moved = restored + difference * (change / found)
    if decoded.dtype.kind != "f":
        moved = np.rint(moved).clip(np.iinfo(decoded.dtype).min, np.iinfo(decoded.dtype).max)
    return moved.astype(decoded.dtype)


def reach_of(plan: Plan) -> tuple[str, str]:
    """Return the keys of the constant for how far this restoration moves samples, against their RMS error."""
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
    from .pyramid import level_shapes

    return level_shapes(plan.box.shape, is_flat=False)


def staging_work(plan: Plan, layout: Layout) -> tuple[float, ...]:
    """Return the numbers of results, arrays, chunks and megabytes. A stack's plane has a share of one result."""
    shapes, sample_bytes = _level_shapes(plan, layout), plan.info.result_channels * plan.samples.dtype.itemsize
    chunks = sum(count_tiles(each, plan.settings.tile) for each in shapes)
    return 1 / layout.arrangement.planes, len(shapes), chunks, sum(map(math.prod, shapes)) * sample_bytes / 1e6


def _staging_seconds(plan: Plan, layout: Layout) -> float:
    if not (plan.is_staged or (layout.takes_tiles and plan.to and not plan.to.is_member)):
        return 0.0
    rates = constants()["staging"]["store" if layout.sink.is_store else "file"]
    return float(np.dot(rates, staging_work(plan, layout)))


def _estimate_writing(plan: Plan, windows: _SampleWindows, psnr: float | None) -> _Writing:
    """Estimate a result's bytes and the time to write them, from the real encoder on a few typical cells."""
    layout, to = plan.layout, plan.to
    if layout is None or to is None:
        return _Writing(0.0, plan.box.area * plan.info.result_channels * plan.samples.dtype.itemsize)
    cells, detail = windows.typical_cells(4 if layout.takes_tiles or plan.box.area > _LARGE else 2)
    reach = _in_levels("reach", plan, psnr)
    restored = _joined(as_if_restored(cells, plan.info.colour_channels, reach) if reach else cells)
    starts_threads, quality, choosing = layout.sink.starts_threads, None, 0.0

    def code(pixels: np.ndarray) -> tuple[int, float]:
        return cpu_seconds(lambda: _coded_size(layout, pixels, str(to.stamp), quality), starts_threads=starts_threads)

    tiny = np.ascontiguousarray(restored[:_TINY_SIDE, :_TINY_SIDE])
    code(tiny)  # loading the encoder is not part of the cost
    if layout.chooses_quality:
        decoded = _joined(cells)
        if layout.sink.has_lossless:  # too small a change would call for that, at several times the size
            decoded = _at_distance(restored, decoded, _in_levels("change", plan, psnr))
        quality, choosing = cpu_seconds(lambda: layout.choose_quality(restored, decoded), starts_threads=starts_threads)
    (fixed_size, fixed_seconds), (size, seconds) = code(tiny), code(restored)
    if layout.takes_tiles:  # even a tiny image fills a tile
        fixed_seconds = 0.0

    def times_as_many(pixels: float) -> float:
        cell_pixels, tiny_pixels = (math.prod(each.shape[:2]) for each in (restored, tiny))
        return (pixels - tiny_pixels) / max(1, cell_pixels - tiny_pixels)

    def seconds_for(pixels: float) -> float:
        return fixed_seconds + max(0.0, seconds - fixed_seconds) * times_as_many(pixels)

    if layout.chooses_quality:
        sampled = sample_of(np.broadcast_to(False, plan.box.shape)).size
        choosing *= seconds_for(sampled) / max(seconds, 1e-6)
        if to.may_copy and quality in (None, 100) and not plan.info.notes:
            return _Writing(choosing, 0, is_copy=True)
    pixels = sum(map(math.prod, _level_shapes(plan, layout)))
    is_compressed = layout.takes_tiles or not layout.sink.can_take_tiles
    return _Writing(
        choosing + seconds_for(pixels) + _staging_seconds(plan, layout),
        fixed_size + max(0, size - fixed_size) * times_as_many(pixels) * (detail if is_compressed else 1),
    )


@dataclass(frozen=True)
class Cost:
    """What one image will take."""

    seconds: float  # of CPU time on one core
    result_bytes: int
    is_copy: bool = False  # the result will be the input's own bytes


def _of_plane(plan: Plan, psnr: float | None) -> Cost:
    windows = _SampleWindows(plan)
    writing = _estimate_writing(plan, windows, psnr)
    return Cost(_restoring_seconds(plan, windows) + writing.seconds, round(writing.bytes), writing.is_copy)


def _of_stack(plan: Plan, stack: Stack, psnr: float | None) -> Cost:
    planes, seconds, size = stack.planes, 0.0, 0
    count = min(len(planes), _PLANES_TRIED if stack.is_uniform else _PAGES_TRIED)
    for number in range(count):
        plane, opening = cpu_seconds(planes[(2 * number + 1) * len(planes) // (2 * count)])
        own, layout = make_plan(plane, plan.settings), plan.layout
        if layout:
            layout = (layout.page(own.info, own.samples) if layout.has_pages else layout).bare()
            own = dataclasses.replace(own, samples=layout.info.samples, to=plan.to, layout=layout)
        cost = _of_plane(own, psnr)
        seconds, size = seconds + without_start_up(opening, plane.info.pixels) + cost.seconds, size + cost.result_bytes
    return Cost(seconds * len(planes) / count, round(size * len(planes) / count))


def estimate_cost(plan: Plan | None, psnr: float | None, input_bytes: int, opening_seconds: float) -> Cost:
    """Estimate what a plan takes, or without one, a copy. `psnr` tells how much restoring will change."""
    seconds = opening_seconds + constants()["file_seconds"]
    if plan and not plan.why_copied:
        cost = _of_stack(plan, plan.source.stack, psnr) if plan.source.stack else _of_plane(plan, psnr)
        seconds += cost.seconds
        if not cost.is_copy:
            return Cost(seconds, cost.result_bytes)
    return Cost(seconds + _COPYING * input_bytes, input_bytes, is_copy=True)
