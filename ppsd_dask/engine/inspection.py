"""What a picture is, and what restoring it would do and cost: as a survey's row, and in full."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from ..errors import reading
from ..picture.geometry import Box
from ..picture.source import Info, Source
from ..picture.stack import StackSource
from ..solver.dct_cells import QuantisedPlane
from ..solver.dither import ROUNDS, RecodedPlane
from ..solver.planes import StoredPlane
from .cost import Cost, foresee, timed_opening
from .cost.timing import seconds_of, timed
from .opening import estimate_psnr, first_plane, is_below, spared
from .plan import Plan, check_plan, make_plan
from .settings import Settings

LOSSLESS = 100.0  # dB. Infinity would have no place in JSON, in a spreadsheet or in a mean
RESTORE, UNCHANGED, COPY = "restore", "unchanged", "copy"
_STEPS = {RecodedPlane: "dither", QuantisedPlane: "interval (DCT)", StoredPlane: "blind"}

Planner = Callable[[Source], Plan | None]  # None if only a copy can be made


@dataclass(frozen=True)
class Prospect:
    """What would become of a picture."""

    action: str
    cost: Cost
    plan: Plan | None
    messages: tuple[str, ...]


class Inspection:
    """`open_` gets the settings to open it with, and may be called twice. `size` is that of its file."""

    def __init__(
        self, open_: Callable[[Settings], Source], name: str, size: int | None, settings: Settings, planner: Planner
    ) -> None:
        self.name, self.size, self.settings, self.planner = name, size, settings, planner
        # A picture that `below` spares forgets its coding, so the threshold is applied after the estimate.
        opening = partial(open_, dataclasses.replace(settings, below=None))
        self.source, self._opening = timed_opening(opening)
        with reading(name):
            self.psnr, estimating = timed(partial(estimate_psnr, self.source), self._kind_of_estimate)
            self.plane = first_plane(self.source, None)
        self._estimating = 0.0 if settings.below is None else estimating

    def _kind_of_estimate(self, _: float | None) -> tuple[str, str] | None:
        return None if self.settings.below is None else ("estimating", self.source.info.format)

    def _prospect(self, source: Source, seconds: float, *, is_changed: bool) -> Prospect:
        with reading(self.name):
            if plan := self.planner(source):
                check_plan(plan)
            cost = foresee(plan, self.psnr, self.size or 0, self._opening + self._estimating + seconds)
        told = self.plane.info.messages if source is self.source else source.info.messages
        messages = [*(plan.info.messages if plan and not isinstance(plan.source, StackSource) else told)]
        if plan and plan.layout and not cost.is_copy:
            messages += plan.layout.messages
        if cost.is_copy and is_changed:
            why = "ppsd does not write its type" if plan is None else plan.why_copied
            messages.append(f"copied as it is: {why or 'coding it again would lose what restoring gains'}")
        return Prospect(COPY if cost.is_copy else RESTORE if is_changed else UNCHANGED, cost, plan, tuple(messages))

    @cached_property
    def if_chosen(self) -> Prospect:
        return self._prospect(self.source, 0.0, is_changed=not self.plane.info.unchanged)

    @cached_property
    def if_spared(self) -> Prospect:
        if self.source.info.unchanged and not isinstance(self.source, StackSource):
            return self.if_chosen
        with reading(self.name):
            source, seconds = seconds_of(partial(spared, self.source, self.name))
        return self._prospect(source, seconds, is_changed=False)

    @property
    def prospect(self) -> Prospect:
        below = self.settings.below
        return self.if_chosen if below is None or is_below(self.psnr, below) else self.if_spared

    @property
    def estimated_psnr(self) -> float | None:
        return None if self.psnr is None else min(self.psnr, LOSSLESS)

    def facts(self) -> dict[str, Any]:
        """The columns that do not depend on the result."""
        info, stack = self.plane.info, getattr(self.source, "stack", None)
        return {
            "format": info.format,
            "width": info.upright_shape[1],
            "height": info.upright_shape[0],
            "channels": info.channels,
            "bits": info.samples.bits,
            "planes": len(stack.planes) if stack else 1,
            "bytes": self.size,
            "coding": _coding_in_words(info),
            "quality": info.coding.quality,
            "past": "; ".join(f"{each['kind']}, quality {each['quality']}" for each in info.coding.past or ()) or None,
            "estimated_psnr": self.estimated_psnr,
        }


def _coding_in_words(info: Info) -> str | None:
    coding = info.coding
    settings = [f"{name} {coding[name]:g}" for name in ("quality", "qp", "bpp") if name in coding]
    return ", ".join(filter(None, [coding.codec, *settings, coding.wavelet, coding.subsampling])) or None


def _auto_steps(plan: Plan, planes: int) -> dict[str, Any]:
    source, effort, count = plan.source, plan.settings.options.effort, plan.tile_count * planes
    patch = source.loader(source.window(Box(0, 0, 1, 1)))()
    coded = patch.planes or next((each.planes for _, each in patch.insets), ())
    step = _STEPS.get(type(coded[0]), "interval (wavelet)") if coded else "by region"
    calls = 3 * ROUNDS[effort] * count * (1 if patch.colour.has_chroma else len(coded))
    return {"step": step, "effort": effort, "tiles": count, "codec_calls": calls if step == "dither" else 0}


def _paper_steps(plan: Plan, planes: int) -> dict[str, Any]:
    """`codec_calls` is for the most iterations; the stopping rules often end a run sooner."""
    from .paper.run import plane_jobs, scratch_bytes

    jobs = plane_jobs(plan.source, plan.source.loader(Box.around(plan.source.info.shape))(), plan.settings)
    parameters, calls = jobs[0].parameters, planes * sum(job.parameters.probes for job in jobs)
    return {
        "step": "jacobian",
        "parameters": {**dataclasses.asdict(parameters), "sigma": parameters.sigma},
        "codec_calls_per_iteration": calls,
        "codec_calls": calls * parameters.iterations,
        "scratch_bytes": scratch_bytes(jobs),
    }


def in_seconds(seconds: float) -> float:
    """Rounded to a few digits."""
    return round(seconds, max(1, 2 - math.floor(math.log10(seconds))))


def describe(inspection: Inspection) -> dict[str, Any]:
    """A stack's coding and step are those of its first plane, with the counts and the cost of all."""
    info, settings, prospect = inspection.plane.info, inspection.settings, inspection.prospect
    steps: dict[str, Any] = {"step": "none"}
    if prospect.plan and prospect.action == RESTORE:
        planes = len(source.stack.planes) if isinstance(source := prospect.plan.source, StackSource) else 1
        with reading(inspection.name):
            plan = make_plan(inspection.plane, settings)
            steps = (_paper_steps if plan.is_by_paper else _auto_steps)(plan, planes)
    seconds, found = in_seconds(prospect.cost.seconds), inspection.facts()
    layout = prospect.plan.layout if prospect.plan else None
    del found["planes"]
    if isinstance(inspection.source, StackSource):
        stack = inspection.source.stack
        found["planes"] = dict(zip(["pages"] if stack.are_pages else stack.axes, stack.shape, strict=True))
    return found | {
        "colour": info.colour,
        "orientation": info.orientation,
        "metadata": info.metadata.found,
        "bpp": info.bpp and round(info.bpp, 4),
        "coding": dict(info.coding),
        "messages": list(prospect.messages),
        "action": prospect.action,
        "seconds": seconds,
        "result_bytes": prospect.cost.result_bytes,
        "result_format": layout.sink.title if layout and not prospect.cost.is_copy else info.format,
        "plan": {"method": settings.method, **settings.used, **steps, "estimated_cpu_seconds": seconds},
    }
