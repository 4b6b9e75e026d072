"""Many files: each small one is one task, and large ones are split into tiles."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

from .. import storage
from ..clusters import FollowUps, ProcessRunner, Progress, Rounds, Runner, Task, call, no_progress
from ..containers import is_named_like_a_container
from ..formats import sniff
from ..picture.limits import TooLargeForOneTask
from .finding.jobs import Job
from .outcomes import Outcome, failure
from .request import ContainerPlan, Request
from .scheduler import Scheduler
from .visit import Visit, job_rounds

if TYPE_CHECKING:
    from .visit import Opened

_WHOLE_PIXELS = 32_000_000  # the most that one task takes, when there are files enough for all workers
_MANY_FILES = 32
_MANY_MEMBERS = 2**17  # the bytes of a container that may hold as many, compressed


def restore_whole(job: Job, request: Request, task_pixels: int) -> Outcome | int:
    """A picture that is too large comes back as its number of pixels."""
    try:
        return Runner().complete(job_rounds(job, request, Runner(), no_progress, task_pixels))
    except TooLargeForOneTask as error:
        return error.args[0]


def open_shared(job: Job, request: Request, count: int) -> "Opened | None":
    """Plan a split job that is to be open among `count`. Return None if it must run alone, through the driver."""
    from ..engine.execution import can_share

    visit = Visit(job, request)
    if not (visit.is_container or request.settings.is_heavy or sniff(job.input).may_be_streamed):
        return None
    plan = visit.prepare()
    return (visit, plan) if isinstance(plan, Outcome | ContainerPlan) or can_share(plan, count) else None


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
    is_heavy = request.settings.is_heavy
    task_pixels = 0 if is_heavy else _WHOLE_PIXELS if is_plenty else request.settings.tile**2
    shared = ProcessRunner(runner.workers) if processes and not is_heavy and _suits_processes(first, runner) else runner
    scheduler, alone = Scheduler(shared, request.settings, progress), list[Job]()

    def shared_job(job: Job, progress: Progress) -> Rounds[None]:
        if opened := (yield from call(open_shared, job, request, min(len(first), scheduler.most_open))):
            # The paper's method sizes its tasks by the runner. Beside others, a container starts no threads of its own.
            sized_for = shared if is_heavy and not opened[0].is_container else Runner()
            report((yield from job_rounds(job, request, sized_for, progress, opened=opened)))
        else:
            alone.append(job)

    def collect(job: Job, result: Outcome | int) -> FollowUps:
        if isinstance(result, int):
            return scheduler.add(result, partial(shared_job, job), partial(give_up, job))
        report(result)
        return None

    def give_up(job: Job, error: Exception) -> None:
        report(failure(job.input, error))

    if len(first) > 1 or shared is not runner:
        with contextlib.closing(scheduler):
            shared.run(
                Task(restore_whole, (job, request, task_pixels), partial(collect, job), partial(give_up, job))
                for job in everything
            )
    for job in itertools.chain(everything, alone):
        report(runner.complete(job_rounds(job, request, runner, progress)))
