"""Carry out a plan: the one way from a source to a result."""

import dataclasses
import io
from functools import partial
from pathlib import Path

import numpy as np

from ..clusters import Progress, Rounds, Runner, no_progress
from ..errors import writing
from ..formats.sidecars import find_world_file
from ..storage import is_url
from ..storage.atomic import check_writable, folders_of, make_folders
from ..storage.stamp import fill_seal
from .destination import FileDestination, Result
from .memory import as_source, decoded_sample, restore_pixels, sample_of
from .plan import Plan, check_plan
from .world_files import write_world_file


def carry_out(plan: Plan, runner: Runner | None = None, progress: Progress = no_progress) -> Result:
    """Carry out a plan by itself. Without a runner, that happens in the calling thread."""
    runner = runner or Runner()
    return runner.complete(execute(plan, runner, progress))


def execute(plan: Plan, runner: Runner, progress: Progress) -> Rounds[Result]:
    """Yield the tasks that carry out a plan on `runner`, and return the result."""
    if plan.why_copied:
        return _copy(plan, plan.why_copied)
    check_plan(plan)
    if isinstance(plan.to, FileDestination):
        check_writable(plan.to.name)
        if plan.settings.is_heavy and (origin := plan.to.place.origin) and not is_url(plan.to.name):
            with writing(plan.to.name):  # or the checkpoint would make the result's folder, open to all
                make_folders(Path(plan.to.name).parent, folders_of([origin.location]))
    if plan.is_staged:
        return (yield from _staged(plan, runner, progress))
    pixels, history = yield from restore_pixels(plan, runner, progress)
    if plan.layout is None:
        return dataclasses.replace(_result(plan), pixels=pixels, history=history)
    return _write_whole(plan, pixels, runner.local_threads)


def can_share(plan: Plan, count: int) -> bool:
    """Return True if the driver can keep this plan open among `count` like it. One that holds many pixels cannot."""
    if plan.is_by_paper and not (plan.is_staged or plan.why_copied):
        from .paper.run import fits_beside_others

        return fits_beside_others(plan, count)
    return plan.source.streamed and not plan.is_held_whole


def _result(plan: Plan, *messages: str) -> Result:
    info, location = plan.info, plan.to.name if isinstance(plan.to, FileDestination) else None
    lines = (*info.messages, *(plan.layout.messages if plan.layout else ()), *messages)
    return Result(lines, bool(info.unchanged), dict(info.coding), plan.settings.method_tag, location)


def _copy(plan: Plan, why: str) -> Result:
    result, to = Result((f"copied as it is: {why}",), True, dict(plan.info.coding), None), plan.to
    if not isinstance(to, FileDestination):
        return result
    assert to.copy and to.copy.origin
    if to.world_role and find_world_file(to.copy.origin.location):
        write_world_file(to.copy, plan.info.metadata, to.world_role)
    return dataclasses.replace(result, location=to.copy.name, was_there=not to.copy.copy_input())


def _staged(plan: Plan, runner: Runner, progress: Progress) -> Rounds[Result]:
    from .staged import StagedRun

    return StagedRun(plan, progress, partial(_write_whole, threads=runner.local_threads)).rounds()


def _write_whole(plan: Plan, pixels: np.ndarray, threads: int) -> Result:
    assert plan.layout
    return deliver(plan, pixels, decoded_sample(plan) if plan.layout.chooses_quality else None, threads)


def deliver(plan: Plan, pixels: np.ndarray, decoded: np.ndarray | None, threads: int) -> Result:
    """Write finished (H, W, C) pixels to the destination. `decoded` is a sample by which to choose a quality."""
    layout, to, messages, quality = plan.layout, plan.to, list[str](), None
    assert layout and to
    if layout.takes_tiles and isinstance(to, FileDestination):
        inline = Runner()
        inline.complete(_staged(plan.finished(as_source(pixels, plan.samples)), inline, no_progress))
        return _result(plan)
    if decoded is not None:
        quality = layout.choose_quality(sample_of(pixels), decoded)
        if to.may_copy and quality in (None, 100) and not plan.info.notes:
            return _copy(
                plan, f"saving it as {layout.sink.title} again would lose what restoring gains; PNG keeps that"
            )
        if quality is None:
            messages.append(f"even at quality 100, {layout.sink.title} may lose more than was gained; PNG does not")
    if not isinstance(to, FileDestination):
        layout.write(stream := io.BytesIO(), pixels, str(to.stamp), quality, threads)
        fill_seal(stream, str(to.stamp))
        return dataclasses.replace(_result(plan, *messages), data=stream.getvalue())
    if layout.has_world_file and to.world_role:
        write_world_file(to.place, plan.info.metadata, to.world_role)
    with to.place.open() as file:
        layout.write(file, pixels, str(to.place.stamp), quality, threads)
    return _result(plan, *messages)
