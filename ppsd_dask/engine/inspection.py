"""What an image is, and what restoring it would do and cost: as a survey's row, and in full."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from ..errors import reading
from ..geometry import Box
from ..picture.source import Info, Source
from ..solver.dct_cells import QuantisedPlane
from ..solver.dither import ROUNDS, RecodedPlane
from ..solver.planes import StoredPlane
from .cost import Cost, cpu_seconds, estimate_cost, without_start_up
from .opening import estimate_psnr, has_nothing_to_restore, is_below, spared
from .plan import Plan, check_plan, make_plan
from .settings import Settings

LOSSLESS = 100.0  # dB. Infinity would have no place in JSON, in a spreadsheet or in a mean
RESTORE, UNCHANGED, COPY = "restore", "unchanged", "copy"
_STEPS = {RecodedPlane: "dither", QuantisedPlane: "interval (DCT)", StoredPlane: "blind"}

Planner = Callable[[Source], Plan | None]  # None if only a copy can be made


@dataclass(frozen=True)
class Prediction:
    """What would become of an image."""

    action: str
    cost: Cost
    plan: Plan | None
    messages: tuple[str, ...]

    @property
    def seconds(self) -> float:
        """The time, rounded to a few digits."""
        return round(self.cost.seconds, max(1, 2 - math.floor(math.log10(self.cost.seconds))))


class Inspection:
    """An image that was opened without --below, and what would become of it. `size` is that of its file."""

    def __init__(
        self, source: Source, opening_seconds: float, name: str, size: int | None, settings: Settings, planner: Planner
    ) -> None:
        self.source, self.name, self.size, self.settings, self.planner = source, name, size, settings, planner
        with reading(name):
            self.psnr, estimating = cpu_seconds(partial(estimate_psnr, source))
            self.plane = source.first_plane()
        seconds = opening_seconds if settings.below is None else opening_seconds + estimating
        self._seconds = without_start_up(seconds, source.info.pixels)

    def _predict(self, source: Source, seconds: float, *, is_changed: bool) -> Prediction:
        with reading(self.name):
            if plan := self.planner(source):
                check_plan(plan)
            cost = estimate_cost(plan, self.psnr, self.size or 0, self._seconds + seconds)
        told = self.plane.info.messages if source is self.source else source.info.messages
        messages = [*(plan.info.messages if plan and not plan.source.stack else told)]
        if plan and plan.layout and not cost.is_copy:
            messages += plan.layout.messages
        if cost.is_copy and is_changed:
            why = "ppsd does not write its type" if plan is None else plan.why_copied
            messages.append(f"copied as it is: {why or 'coding it again would lose what restoring gains'}")
        return Prediction(COPY if cost.is_copy else RESTORE if is_changed else UNCHANGED, cost, plan, tuple(messages))

    @cached_property
    def if_chosen(self) -> Prediction:
        return self._predict(self.source, 0.0, is_changed=not self.plane.info.unchanged)

    @cached_property
    def if_spared(self) -> Prediction:
        if has_nothing_to_restore(self.source):
            return self.if_chosen
        with reading(self.name):
            source, seconds = cpu_seconds(partial(spared, self.source))
        return self._predict(source, seconds, is_changed=False)

    @property
    def prediction(self) -> Prediction:
        below = self.settings.below
        return self.if_chosen if below is None or is_below(self.psnr, below) else self.if_spared

    @property
    def estimated_psnr(self) -> float | None:
        return None if self.psnr is None else min(self.psnr, LOSSLESS)

    def facts(self) -> dict[str, Any]:
        """Return the survey's columns that do not depend on the result."""
        info = self.plane.info
        return {
            "format": info.format,
            "width": info.upright_shape[1],
            "height": info.upright_shape[0],
            "channels": info.channels,
            "bits": info.samples.bits,
            "planes": len(self.source.plane_openers()),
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
    """Describe the paper's method. `codec_calls` is for the most iterations, and runs often stop sooner."""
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


def describe(inspection: Inspection) -> dict[str, Any]:
    """Return what `ppsd inspect` tells. A stack has its first plane's coding, with the counts and cost of all."""
    info, settings, prediction = inspection.plane.info, inspection.settings, inspection.prediction
    steps: dict[str, Any] = {"step": "none"}
    if prediction.plan and prediction.action == RESTORE:
        planes = len(prediction.plan.source.plane_openers())
        with reading(inspection.name):
            plan = make_plan(inspection.plane, settings)
            steps = (_paper_steps if plan.is_by_paper else _auto_steps)(plan, planes)
    seconds, found = prediction.seconds, inspection.facts()
    layout = prediction.plan.layout if prediction.plan else None
    del found["planes"]
    if stack := inspection.source.stack:
        found["planes"] = dict(zip(["pages"] if stack.are_pages else stack.axes, stack.shape, strict=True))
    return found | {
        "colour": info.colour,
        "orientation": info.orientation,
        "metadata": info.metadata.found,
        "bpp": info.bpp and round(info.bpp, 4),
        "coding": dict(info.coding),
        "messages": list(prediction.messages),
        "action": prediction.action,
        "seconds": seconds,
        "result_bytes": prediction.cost.result_bytes,
        "result_format": layout.sink.title if layout and not prediction.cost.is_copy else info.format,
        "plan": {"method": settings.method, **settings.used, **steps, "estimated_cpu_seconds": seconds},
    }
