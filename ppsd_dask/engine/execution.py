"""Carry out a plan: the one way from a source to a result."""

import contextlib
import dataclasses
import io
from pathlib import Path

import numpy as np

from ..clusters.progress import Progress, no_progress
from ..clusters.runner import Runner
from ..errors import PpsdError, SchedulerLostError, writing
from ..formats.sidecars import find_world_file
from ..picture.geometry import Box
from ..storage import is_url
from ..storage.atomic import check_writable
from ..storage.permissions import folders_of, make_folders
from ..storage.seal import fill
from .destination import FileDestination, Result
from .memory import as_source, decoded_sample, restore_pixels, sample_of
from .plan import Plan, check_plan
from .world_files import write_world_file


def carry_out(plan: Plan, runner: Runner | None = None, progress: Progress = no_progress) -> Result:
    """Without a runner, in the calling thread."""
    runner = runner or Runner()
    if plan.why_copied:
        return _copy(plan, plan.why_copied)
    check_plan(plan)
    if isinstance(plan.to, FileDestination):
        check_writable(plan.to.name)
        if plan.settings.is_heavy and (origin := plan.to.place.origin) and not is_url(plan.to.name):
            with writing(plan.to.name):  # or the checkpoint would make the result's folder, open to all
                make_folders(Path(plan.to.name).parent, folders_of([origin.location]))
    if plan.is_staged:
        return _stage(plan, runner, progress)
    pixels, history = restore_pixels(plan, runner, progress)
    if plan.layout is None:
        return dataclasses.replace(_result(plan), pixels=pixels, history=history)
    decoded = decoded_sample(plan) if plan.layout.chooses_quality else None
    return deliver(plan, pixels, decoded, runner.local_threads)


def _result(plan: Plan, *messages: str) -> Result:
    info, location = plan.info, plan.to.name if isinstance(plan.to, FileDestination) else None
    told = (*info.messages, *(plan.layout.messages if plan.layout else ()), *messages)
    return Result(told, bool(info.unchanged), dict(info.coding), plan.settings.method_tag, location)


def _copy(plan: Plan, why: str) -> Result:
    result, to = Result((f"copied as it is: {why}",), True, dict(plan.info.coding), None), plan.to
    if not isinstance(to, FileDestination):
        return result
    assert to.copy and to.copy.origin
    if to.world_role and find_world_file(to.copy.origin.location):
        write_world_file(to.copy, plan.info.metadata, to.world_role)
    return dataclasses.replace(result, location=to.copy.name, was_there=not to.copy.copy_input())


def _stage(plan: Plan, runner: Runner, progress: Progress) -> Result:
    from .staging.run import StagedRun

    assert plan.layout
    with contextlib.closing(StagedRun(plan, progress)) as run:
        try:
            runner.run(run.tasks())
            if plan.layout.takes_tiles:
                return run.result()
            progress(f"writing {plan.layout.sink.title}", 0, None)
            pixels = run.blueprint.pyramid(0, plan.layout).read(0, Box.around(plan.box.shape))
            decoded = decoded_sample(plan) if plan.layout.chooses_quality else None
            result = deliver(run.plan, pixels, decoded, runner.local_threads)
        except PpsdError as error:
            if not isinstance(error, SchedulerLostError):
                run.give_up(error)
            raise
        run.blueprint.space.discard()
        return dataclasses.replace(result, messages=(*result.messages, *run.messages()))


def deliver(plan: Plan, pixels: np.ndarray, decoded: np.ndarray | None, threads: int) -> Result:
    """The last step: finished (H, W, C) pixels go to the sink. `decoded` is a sample by which to choose a quality."""
    layout, to, messages, quality = plan.layout, plan.to, list[str](), None
    assert layout and to
    if layout.takes_tiles and isinstance(to, FileDestination):
        _stage(plan.finished(as_source(pixels, plan.samples)), Runner(), no_progress)
        return _result(plan)
    if decoded is not None:
        quality = layout.choose_quality(sample_of(pixels), decoded)
        if to.may_copy and quality in (None, 100) and not plan.info.notes:
            return _copy(plan, f"lossy {layout.sink.title} would lose what restoring gains")
        if quality is None:
            messages.append(f"even at quality 100, {layout.sink.title} may lose more than was gained; PNG does not")
    if not isinstance(to, FileDestination):
        layout.write(stream := io.BytesIO(), pixels, str(to.stamp), quality, threads)
        fill(stream, str(to.stamp))
        return dataclasses.replace(_result(plan, *messages), data=stream.getvalue())
    if layout.has_world_file and to.world_role:
        write_world_file(to.place, plan.info.metadata, to.world_role)
    with to.place.open() as file:
        layout.write(file, pixels, str(to.place.stamp), quality, threads)
    return _result(plan, *messages)
