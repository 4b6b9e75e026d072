"""What a picture is, and what restoring it would do and cost."""

import dataclasses
import math
import time
from typing import Any

from ..picture.geometry import Box, count_tiles
from ..picture.source import Source
from ..picture.stack import StackSource
from ..solver.dct_cells import QuantisedPlane
from ..solver.dither import ROUNDS, RecodedPlane
from ..solver.planes import StoredPlane
from .opening import first_plane
from .plan import make_plan
from .settings import Settings
from .tiles import Tile

_TRIAL_SIDE = 384
_STEPS = {RecodedPlane: "dither", QuantisedPlane: "interval (DCT)", StoredPlane: "blind"}


def _auto_plan(source: Source, settings: Settings) -> dict[str, Any]:
    """The time comes from restoring a window in the middle of the picture."""
    info = source.info
    top, left = (max(0, side - _TRIAL_SIDE) // 2 for side in info.upright_shape)
    box = Box(top, left, top + _TRIAL_SIDE, left + _TRIAL_SIDE).clipped(Box.around(info.upright_shape))
    tile = Tile.of(source, box, info.samples, settings.options)
    patch = tile.load()
    tile.restore(patch)  # loading kernels is not part of the cost
    start = time.thread_time()
    tile.restore(patch)
    per_pixel = (time.thread_time() - start) / math.prod(patch.box.shape)
    count, planes = (
        count_tiles(info.shape, settings.tile),
        patch.planes or next((each.planes for _, each in patch.insets), ()),
    )
    halo = (1 + 2 * source.halo / settings.tile) ** 2 if count > 1 else 1
    step = _STEPS.get(type(planes[0]), "interval (wavelet)") if planes else "by region"
    is_dither, coded = step == "dither", 1 if patch.colour.has_chroma else len(planes)
    return {
        "step": step,
        "effort": settings.options.effort,
        "tiles": count,
        "codec_calls": 3 * ROUNDS[settings.options.effort] * count * coded if is_dither else 0,
        "estimated_cpu_seconds": round(per_pixel * info.pixels * halo, 2),
    }


def _paper_plan(source: Source, settings: Settings) -> dict[str, Any]:
    """Calls and time are for the most iterations; the stopping rules often end a run sooner."""
    from .paper.run import plane_jobs, scratch_bytes

    make_plan(source, settings).check_room()
    jobs = plane_jobs(source, source.loader(Box.around(source.info.shape))(), settings)
    parameters = jobs[0].parameters
    calls = sum(job.parameters.probes for job in jobs)
    return {
        "step": "jacobian",
        "parameters": {**dataclasses.asdict(parameters), "sigma": parameters.sigma},
        "codec_calls_per_iteration": calls,
        "codec_calls": calls * parameters.iterations,
        "scratch_bytes": scratch_bytes(jobs),
        "estimated_cpu_seconds": round(sum(job.seconds_per_iteration() for job in jobs) * parameters.iterations, 1),
    }


def describe(source: Source, settings: Settings) -> dict[str, Any]:
    """A stack's coding and plan are those of its first plane, with the time for all."""
    stack = source.stack if isinstance(source, StackSource) else None
    source = first_plane(source, None)
    info = source.info
    if info.unchanged:
        plan: dict[str, Any] = {"step": "none"}
    else:
        plan = _paper_plan(source, settings) if settings.method == "paper" else _auto_plan(source, settings)
    if stack and "estimated_cpu_seconds" in plan:
        plan["estimated_cpu_seconds"] *= len(stack.planes)
    return {
        "format": info.format,
        "width": info.upright_shape[1],
        "height": info.upright_shape[0],
        "channels": info.channels,
        "colour": info.colour,
        "bits": info.samples.bits,
        "orientation": info.orientation,
        "metadata": info.metadata.found,
        "bpp": info.bpp and round(info.bpp, 4),
        "coding": dict(info.coding),
        "messages": list(info.messages),
        "plan": {"method": settings.method, **settings.used, **plan},
        **(
            {"planes": dict(zip(["pages"] if stack.are_pages else stack.axes, stack.shape, strict=True))}
            if stack
            else {}
        ),
    }
