"""Carry out many jobs: each small one is one task, and large ones are split over the workers."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from functools import partial

from .. import storage
from ..clusters import FollowUps, ProcessRunner, Progress, Rounds, Runner, Task, call, no_progress
from ..containers import is_named_like_a_container
from ..engine.settings import Settings
from ..errors import reading
from .decision import Copy, Skip, Split, Write, WriteContainer, decide, failed
from .jobs import Job
from .outcomes import Outcome
from .scheduler import Scheduler
from .search import is_container, sniff_input

_WHOLE_PIXELS = 32_000_000  # the most that one task takes, when there are files enough for all workers
_MANY_FILES = 32
_MANY_MEMBERS = 2**17  # the bytes of a container that may hold as many, compressed

Work = Skip | Copy | Write | WriteContainer
Report = Callable[[Outcome], None]


def _carry_out(job: Job, runner: Runner, progress: Progress, decided: Work | None = None) -> Rounds[Outcome]:
    """Yield the tasks of one job, and return its outcome. A worker may have `decided` on it already."""
    try:
        match decision := decided or decide(job):
            case Write():
                from ..engine.execution import execute

                return decision.outcome((yield from execute(decision.plan, runner, progress)))
            case WriteContainer():
                from .members import container_rounds

                return decision.recorded((yield from container_rounds(decision.plan, runner, progress)))
        assert not isinstance(decision, Split)
        return decision.carry_out()
    except Exception as error:
        return failed(job, error)


def restore_whole(job: Job, task_pixels: int) -> Outcome | Split:
    """Carry out a job as one task, unless it is too large for that."""
    try:
        if isinstance(decision := decide(job, task_pixels), Split):
            return decision
    except Exception as error:
        return failed(job, error)
    return Runner().complete(_carry_out(job, Runner(), no_progress, decision))


def _decide_shared(job: Job, count: int) -> Work | None:
    """Decide on a split job that is to be open among `count`. Return None if it must run alone, through the driver."""
    from ..engine.execution import can_share

    with reading(job.input):
        sniffed = sniff_input(job.input)
    if not (is_container(sniffed) or job.settings.is_heavy or sniffed.may_be_streamed):
        return None
    decision = decide(job)
    assert not isinstance(decision, Split)
    return None if isinstance(decision, Write) and not can_share(decision.plan, count) else decision


def runner_for_jobs(first: list[Job], runner: Runner, processes: bool) -> Runner:
    """Return child processes in place of threads if the jobs are many small images, which hold Python's lock."""
    in_our_memory = any(name.startswith("memory://") for job in first for name in (job.input, job.output))
    if not processes or in_our_memory or not runner.shares_memory or runner.workers == 1:
        return runner
    # A PDF's images are few and large, and threads can share one.
    others = (job for job in first if not job.path.lower().endswith(".pdf"))
    sizes = (storage.signature(job.input) or (0,) for job in others if is_named_like_a_container(job.path))
    is_many = len(first) >= _MANY_FILES or any(size > _MANY_MEMBERS for size, *_ in sizes)
    return ProcessRunner(runner.workers) if is_many else runner


def _restore_side_by_side(
    jobs: Iterable[Job], count: int, settings: Settings, runner: Runner, report: Report, progress: Progress
) -> list[Job]:
    """Share the workers among jobs, of which there are at least `count`. Return those that must run alone."""
    # Tiles that pass through the driver keep only a few workers busy, so a large cluster takes whole files sooner.
    is_plenty = count >= min(2 * runner.workers, _MANY_FILES)
    task_pixels = 0 if settings.is_heavy else _WHOLE_PIXELS if is_plenty else settings.tile**2
    scheduler, alone = Scheduler(runner, settings, progress), list[Job]()

    def shared_job(job: Job, progress: Progress) -> Rounds[None]:
        if decision := (yield from call(_decide_shared, job, min(count, scheduler.most_open))):
            # The paper's method sizes its tasks by the runner. Beside others, a container starts no threads of its own.
            sized_for = runner if settings.is_heavy and isinstance(decision, Write) else Runner()
            report((yield from _carry_out(job, sized_for, progress, decision)))
        else:
            alone.append(job)

    def collect(job: Job, result: Outcome | Split) -> FollowUps:
        if isinstance(result, Split):
            return scheduler.add(result.pixels, partial(shared_job, job), partial(give_up, job))
        report(result)
        return None

    def give_up(job: Job, error: Exception) -> None:
        report(failed(job, error))

    with contextlib.closing(scheduler):
        runner.run(
            Task(restore_whole, (job, task_pixels), partial(collect, job), partial(give_up, job)) for job in jobs
        )
    return alone


def restore_jobs(jobs: Iterable[Job], runner: Runner, report: Report, progress: Progress, *, processes: bool) -> None:
    """Carry out the jobs of one run, and report each outcome as it comes."""
    stream = iter(jobs)
    if not (first := list(itertools.islice(stream, max(2 * runner.workers, _MANY_FILES)))):
        return
    jobs, settings = itertools.chain(first, stream), first[0].settings
    # One process holds a user's network, and its GPU.
    shared = runner_for_jobs(first, runner, processes and not (settings.is_heavy or settings.network))
    if len(first) > 1 or shared is not runner:
        jobs = _restore_side_by_side(jobs, len(first), settings, shared, report, progress)
    for job in jobs:
        report(runner.complete(_carry_out(job, runner, progress)))
