"""Many files: small ones are restored whole, several to a task; large ones are split into tiles afterwards."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator

from ..clusters.runner import Progress, Runner, Task, no_progress
from ..engine.settings import Settings
from ..errors import printable
from ..picture.limits import TooLargeForOneTask
from .files import restore_file
from .inputs import Job
from .outcomes import Outcome

_WHOLE_PIXELS = 32_000_000  # the most that one task takes, when there are files enough for all workers
_MANY_FILES = 32
_BATCH_FILES = 16
_BATCH_BYTES = 2**19


def restore_batch(jobs: list[Job], settings: Settings, overwrite: bool, task_pixels: int) -> list[Outcome | Job]:
    """A picture that is too large comes back as its job."""
    results: list[Outcome | Job] = []
    for job in jobs:
        try:
            results.append(restore_file(job, settings, overwrite, Runner(), no_progress, task_pixels))
        except TooLargeForOneTask:
            results.append(job)
    return results


def _batches(jobs: Iterable[Job], workers: int) -> Iterator[list[Job]]:
    """Batches grow as the run goes on, so that a short run still reaches every worker."""
    batch: list[Job] = []
    size = 0
    for number, job in enumerate(jobs):
        batch.append(job)
        size += _BATCH_BYTES // 4  # a guess, for URLs
        with contextlib.suppress(OSError, ValueError):
            size += os.path.getsize(job.input) - _BATCH_BYTES // 4  # noqa: PTH202
        if size >= _BATCH_BYTES or len(batch) >= min(_BATCH_FILES, 1 + number // (16 * workers)):
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _runner_for(jobs: list[Job], runner: Runner) -> Runner:
    """Small pictures spend too much of their time under Python's lock for threads to scale."""
    in_our_memory = any(name.startswith("memory://") for job in jobs for name in (job.input, job.output))
    if runner.shares_memory and runner.workers > 1 and len(jobs) >= _MANY_FILES and not in_our_memory:
        from ..clusters.process_runner import ProcessRunner

        return ProcessRunner(runner.workers)
    return runner


def restore_files(
    jobs: Iterable[Job],
    settings: Settings,
    overwrite: bool,
    runner: Runner,
    report: Callable[[Outcome], None],
    progress: Progress,
) -> None:
    stream = iter(jobs)
    first = list(itertools.islice(stream, max(2 * runner.workers, _MANY_FILES)))
    task_pixels = _WHOLE_PIXELS if len(first) >= 2 * runner.workers else settings.tile**2
    large: list[Job] = []
    suspects: list[Job] = []

    def collect(results: list[Outcome | Job]) -> None:
        for result in results:
            if isinstance(result, Job):
                large.append(result)
            else:
                report(result)

    def give_up(task: Task) -> None:
        (job,) = task[1]
        report(Outcome(job.input, None, "failed", (f"{printable(job.input)}: every worker that took it died",)))

    def as_tasks(batches: Iterable[list[Job]]) -> Iterator[Task]:
        return ((restore_batch, batch, settings, overwrite, task_pixels) for batch in batches)

    everything = itertools.chain(first, stream)
    if len(first) > 1 and settings.method != "paper":
        batch_runner = _runner_for(first, runner)
        batch_runner.run(as_tasks(_batches(everything, runner.workers)), collect, lambda task: suspects.extend(task[1]))
        batch_runner.run(as_tasks([job] for job in suspects), collect, give_up)
    for job in itertools.chain(everything, large):
        report(restore_file(job, settings, overwrite, runner, progress))
