"""Slides and containers, whose pieces go to many workers. Several share the cluster, so that it never waits for one."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Protocol

from ..clusters.progress import Progress
from ..clusters.runner import Runner
from ..clusters.tasks import Sequel, Task
from ..formats import sniff
from ..storage.atomic import check_writable
from .finding.jobs import Job
from .outcomes import Outcome, failure
from .request import ContainerPlan, Request
from .visit import Visit

if TYPE_CHECKING:
    from ..engine.plan import Plan

    Opened = Outcome | tuple[Visit, Plan | ContainerPlan] | None

_TILES_PER_WORKER = 48  # in the pictures that are open; each of those costs the driver memory and a lock
_MOST_OPEN = 256


class SharedRun(Protocol):
    def tasks(self, ended: Callable[[Exception | None], Sequel]) -> Iterable[Task]:
        """Return the first tasks. `ended` is called once, after the last task or the first failure."""

    def give_up(self, error: Exception) -> None:
        """Discard what a rerun could not use."""

    def close(self) -> None: ...


def open_large(job: Job, request: Request) -> "Opened":
    """Plan a large job on a worker. Return None for a picture that must pass through the driver."""
    visit = Visit(job, request)
    if not (visit.is_container or sniff(job.input).may_be_streamed):
        return None
    if isinstance(plan := visit.prepare(), Outcome):
        return plan
    if not isinstance(plan, ContainerPlan) and (plan.is_held_whole or not plan.source.streamed):
        return None
    check_writable(job.output)
    return visit, plan


def _start(visit: Visit, plan: "Plan | ContainerPlan", progress: Progress) -> tuple[SharedRun, Callable[[], Outcome]]:
    if isinstance(plan, ContainerPlan):
        from .members import ContainerRun

        members = ContainerRun(plan, progress)
        return members, lambda: visit.marked(members.outcome())
    from ..engine.staging.run import StagedRun

    tiles = StagedRun(plan, progress)
    return tiles, lambda: visit.outcome(tiles.plan, tiles.result())


class Cohort:
    """Schedules large jobs: it keeps enough of them open at once to fill the workers, and sums their progress."""

    def __init__(self, request: Request, runner: Runner, report: Callable[[Outcome], None], progress: Progress) -> None:
        self.request, self.runner, self.report, self.progress = request, runner, report, progress
        self.waiting: deque[tuple[Job, int]] = deque()
        self.admitted: dict[Job, int] = {}  # their pixels
        self.runs: dict[Job, SharedRun] = {}
        self.left_over: list[Job] = []
        self.counted: dict[Job, tuple[str, int, int]] = {}  # what each last told of its progress
        self.done: Counter[str] = Counter()
        self.totals: Counter[str] = Counter()

    def add(self, job: Job, pixels: int) -> Sequel:
        self.waiting.append((job, pixels))
        return self._admit()

    def _admit(self) -> list[Task]:
        budget, tasks = _TILES_PER_WORKER * self.runner.workers * self.request.settings.tile**2, []
        while self.waiting and len(self.admitted) < _MOST_OPEN:
            if len(self.admitted) >= 2 and sum(self.admitted.values()) >= budget:
                break
            job, self.admitted[job] = self.waiting.popleft()
            tasks.append(Task(open_large, (job, self.request), partial(self._begin, job), partial(self._fail, job)))
        return tasks

    def _count(self, job: Job, unit: str, done: int, total: int | None) -> None:
        former_unit, former_done, former_total = self.counted.get(job, (unit, 0, 0))
        self.done[former_unit] -= former_done
        self.totals[former_unit] -= former_total
        self.counted[job] = unit, done, total or done
        self.done[unit] += done
        self.totals[unit] += total or done
        self.progress(unit, self.done[unit], self.totals[unit])

    def _leave(self, job: Job, outcome: Outcome | None) -> Sequel:
        del self.admitted[job]
        if job in self.counted:
            unit, _, total = self.counted[job]
            self._count(job, unit, total, total)
            del self.counted[job]
        if run := self.runs.pop(job, None):
            run.close()
        if outcome:
            self.report(outcome)
        else:
            self.left_over.append(job)
        return self._admit()

    def _fail(self, job: Job, error: Exception) -> Sequel:
        outcome = failure(job.input, error)
        if job in self.runs:
            self.runs[job].give_up(error)
        return self._leave(job, outcome)

    def _begin(self, job: Job, opened: "Opened") -> Sequel:
        if not isinstance(opened, tuple):
            return self._leave(job, opened)
        try:
            self.runs[job], outcome_of = _start(*opened, partial(self._count, job))
        except Exception as error:
            return self._fail(job, error)

        def ended(error: Exception | None) -> Sequel:
            try:
                outcome = None if error else outcome_of()
            except Exception as late:
                error = late
            return self._fail(job, error) if error else self._leave(job, outcome)

        return self.runs[job].tasks(ended)

    def close(self) -> None:
        for run in self.runs.values():
            run.close()
