"""What carrying out a plan will take, foreseen without restoring the picture."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from ...picture.source import Source
from ...picture.stack import StackSource
from ..plan import Plan, make_plan
from .constants import constants
from .restoring import restoring_seconds
from .timing import timed
from .windows import Windows
from .writing import foresee_writing

_PLANES_TRIED, _PAGES_TRIED = 3, 12  # pages may differ in size
_COPYING = 3e-9  # seconds for each byte, which is also hashed
_OPENED_ONCE = 16_000_000  # pixels, beside which loading a library is little


@dataclass(frozen=True)
class Cost:
    seconds: float  # of CPU time on one core
    result_bytes: int
    is_copy: bool = False  # the result will be the input's own bytes


def timed_opening(open_: Callable[[], Source]) -> tuple[Source, float]:
    """A run opens a picture just as a survey does, so that part of its cost is measured."""

    def kind_of(source: Source) -> tuple[object, ...] | None:
        info = source.info
        is_quick = source.streamed or info.pixels < _OPENED_ONCE
        return ("opening", info.format, info.coding.codec, bool(info.coding.past)) if is_quick else None

    return timed(open_, kind_of)


def _of_plane(plan: Plan, psnr: float | None) -> Cost:
    windows = Windows(plan)
    writing = foresee_writing(plan, windows, psnr)
    return Cost(restoring_seconds(plan, windows) + writing.seconds, round(writing.bytes), writing.gives_way)


def _of_stack(plan: Plan, source: StackSource, psnr: float | None) -> Cost:
    planes, seconds, size = source.stack.planes, 0.0, 0
    count = min(len(planes), _PLANES_TRIED if source.stack.is_uniform else _PAGES_TRIED)
    for number in range(count):
        plane, opening = timed_opening(planes[(2 * number + 1) * len(planes) // (2 * count)])
        own, layout = make_plan(plane, plan.settings), plan.layout
        if layout:
            layout = (layout.page(own.info, own.samples) if layout.has_pages else layout).bare()
            own = dataclasses.replace(own, samples=layout.info.samples, to=plan.to, layout=layout)
        cost = _of_plane(own, psnr)
        seconds, size = seconds + opening + cost.seconds, size + cost.result_bytes
    return Cost(seconds * len(planes) / count, round(size * len(planes) / count))


def foresee(plan: Plan | None, psnr: float | None, input_bytes: int, opening_seconds: float) -> Cost:
    """`psnr` is the picture's estimate, which tells how much restoring will change. Without a plan, it is copied."""
    seconds = opening_seconds + constants()["file_seconds"]
    if plan and not plan.why_copied:
        source = plan.source
        cost = _of_stack(plan, source, psnr) if isinstance(source, StackSource) else _of_plane(plan, psnr)
        seconds += cost.seconds
        if not cost.is_copy:
            return Cost(seconds, cost.result_bytes)
    return Cost(seconds + _COPYING * input_bytes, input_bytes, is_copy=True)
