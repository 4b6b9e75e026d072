"""Many files: each small one is one task, and large ones are split into tiles."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from functools import partial

from .. import storage
from ..clusters.progress import Progress
from ..clusters.runner import ProcessRunner, Runner
from ..clusters.tasks import Sequel, Task
from ..containers import is_named_like_a_container
from ..picture.limits import TooLargeForOneTask
from .cohort import Cohort
from .finding.jobs import Job
from .outcomes import Outcome, failure
from .request import Request
from .visit import restore_file

_WHOLE_PIXELS = 32_000_000  # the most that one task takes, when there are files enough for all workers
_MANY_FILES = 32
_MANY_MEMBERS = 2**17  # the bytes of a container that may hold as many, compressed


def restore_whole(job: Job, request: Request, task_pixels: int) -> Outcome | int:
    """A picture that is too large comes back as its number of pixels."""
    try:
        return restore_file(job, request, Runner(), task_pixels=task_pixels)
    except TooLargeForOneTask as error:
        return error.args[0]


def _suits_processes(jobs: list[Job], runner: Runner) -> bool:
    """Small pictures spend too much of their time under Python's lock for threads to scale."""
    in_our_memory = any(name.startswith("memory://") for job in jobs for name in (job.input, job.output))
    if in_our_memory or not runner.shares_memory or runner.workers == 1:
        return False
    # A PDF's pictures are few and large, and threads can share one.
    others = (job for job in jobs if not job.path.lower().endswith(".pdf"))
    sizes = (storage.signature(job.input) or (0,) for job in others if is_named_like_a_container(job.path))
    return len(jobs) >= _MANY_FILES or any(size > _MANY_MEMBERS for size, *_ in sizes)


def restore_jobs(
    jobs: Iterable[Job],
    request: Request,
    runner: Runner,
    report: Callable[[Outcome], None],
    progress: Progress,
    *,
    processes: bool,
) -> None:
    stream = iter(jobs)
    first = list(itertools.islice(stream, max(2 * runner.workers, _MANY_FILES)))
    everything = itertools.chain(first, stream)
    # Tiles that pass through the driver keep only a few workers busy, so a large cluster takes whole files sooner.
    is_plenty = len(first) >= min(2 * runner.workers, _MANY_FILES)
    task_pixels = _WHOLE_PIXELS if is_plenty else request.settings.tile**2
    shared = ProcessRunner(runner.workers) if processes and _suits_processes(first, runner) else runner
    cohort = Cohort(request, shared, report, progress)

    def collect(job: Job, result: Outcome | int) -> Sequel:
        if isinstance(result, int):
            return cohort.add(job, result)
        report(result)
        return None

    def give_up(job: Job, error: Exception) -> None:
        report(failure(job.input, error))

    if (len(first) > 1 or shared is not runner) and not request.settings.is_heavy:
        with contextlib.closing(cohort):
            shared.run(
                Task(restore_whole, (job, request, task_pixels), partial(collect, job), partial(give_up, job))
                for job in everything
            )
    for job in itertools.chain(everything, cohort.left_over):
        report(restore_file(job, request, runner, progress))
