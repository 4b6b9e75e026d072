"""One file from input to output: the unit of a batch. Checking a finished file loads nothing heavy."""

import dataclasses
import math
import time

from .. import storage
from ..clusters.runner import Progress, Runner, no_progress
from ..engine.settings import Settings, fingerprint
from ..errors import InputError, OutputError, PpsdError, printable, reading, reason
from ..picture.limits import Limits, TooLargeForOneTask
from ..readers import is_picture, open_source
from ..storage.stamp import read_stamp
from .inputs import Job
from .outcomes import Outcome

_PICTURE_SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jpe",
    ".png",
    ".tif",
    ".tiff",
    ".svs",
    ".bmp",
    ".webp",
    ".heic",
    ".heif",
    ".avif",
    ".jp2",
    ".j2k",
    ".jpf",
)


def _why_skip(location: str) -> str | None:
    """For what a search turned up. A file that is named like a picture and is none counts as a failure."""
    if read_stamp(location):
        return "an earlier result"
    is_named_like_one = location.lower().endswith(_PICTURE_SUFFIXES) and "/._" not in location
    return None if is_named_like_one or is_picture(location) else "not a picture"


def _protect_inputs(job: Job) -> None:
    is_input = job.guard == "input" or (job.guard == "folder" and not read_stamp(job.output))
    if is_input or storage.would_replace(job.output, job.input):
        raise storage.refuse_to_replace_input(job.output)


def _restore(
    job: Job, settings: Settings, overwrite: bool, runner: Runner, progress: Progress, task_pixels: float
) -> Outcome:
    with reading(job.input):
        if job.found and (why := _why_skip(job.input)):
            return Outcome(job.input, None, "skipped", (why,))
        mark = fingerprint(job.input, settings)
    if storage.exists(job.output):
        _protect_inputs(job)
        earlier = read_stamp(job.output)
        if earlier == mark and not overwrite:
            return Outcome(job.input, job.output, "already done")
        if earlier and not overwrite:
            raise OutputError(
                f"{printable(job.output)}: already exists, from another input or other settings; use --overwrite"
            )
    from ..engine.pictures import check_replaceable, restore_to_file

    check_replaceable(job.output, overwrite)
    source = open_source(job.input, Limits(settings.max_pixels, task_pixels), settings.codec)
    kept = restore_to_file(source, job.output, settings, mark, runner, progress, overwrite)
    info = source.info
    messages = (*info.messages, f"kept {kept} tiles from an interrupted run") if kept else info.messages
    height, width = info.upright_shape
    status = "unchanged" if info.unchanged else "restored"
    return Outcome(job.input, job.output, status, messages, 0.0, info.format, width, height, dict(info.coding))


def restore_file(
    job: Job,
    settings: Settings,
    overwrite: bool,
    runner: Runner,
    progress: Progress = no_progress,
    task_pixels: float = math.inf,
) -> Outcome:
    """Whatever goes wrong with the file becomes its outcome, so that the others go on."""
    start = time.perf_counter()
    try:
        outcome = _restore(job, settings, overwrite, runner, progress, task_pixels)
    except TooLargeForOneTask:
        raise
    except (InputError, OutputError) as error:
        outcome = Outcome(job.input, None, "failed", (str(error),))
    except Exception as error:
        cause = reason(error) if isinstance(error, PpsdError | OSError) else f"{type(error).__name__}: {reason(error)}"
        cause = "not enough memory" if isinstance(error, MemoryError) else cause
        outcome = Outcome(job.input, None, "failed", (f"{printable(job.input)}: {cause}",))
    return dataclasses.replace(outcome, seconds=round(time.perf_counter() - start, 4))
