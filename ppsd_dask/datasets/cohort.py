"""Large pictures that workers can read by tiles. Several share the cluster, so that it never waits for one's end."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ..clusters.progress import Progress
from ..clusters.runner import Runner
from ..clusters.tasks import Sequel, Task
from ..engine.destination import Destination
from ..readers import may_be_streamed
from ..storage.atomic import check_writable
from .files import Request, Visit, failure
from .inputs import Job
from .outcomes import Outcome

if TYPE_CHECKING:
    from ..engine.pictures import Output
    from ..engine.staging.run import StagedRun
    from ..picture.source import Source

_TILES_PER_WORKER = 48  # in the pictures that are open; each of those costs the driver memory and a lock
_MOST_OPEN = 256


def open_large(job: Job, request: Request) -> "Outcome | tuple[Visit, Source, Output] | None":
    """None for a picture that must pass through the driver."""
    from ..engine.opening import open_picture
    from ..engine.pictures import plan_output

    if not may_be_streamed(job.input):
        return None
    visit = Visit.begin(job, request)
    to: Outcome | Destination = visit.decide()
    if isinstance(to, Outcome):
        return to
    if to.kind not in ("zarr", "tiff"):
        return None
    source = open_picture(job.input, request.settings)
    if to.copy and source.info.unchanged:
        return None
    source, output = plan_output(source, to, request.settings)
    check_writable(to.location)
    return (visit, source, output) if source.streamed and output.is_pyramid else None


class Cohort:
    def __init__(self, request: Request, runner: Runner, report: Callable[[Outcome], None], progress: Progress) -> None:
        self.request, self.runner, self.report, self.progress = request, runner, report, progress
        self.waiting: deque[tuple[Job, int]] = deque()
        self.admitted: dict[Job, int] = {}  # their pixels
        self.runs: dict[Job, StagedRun] = {}
        self.left_over: list[Job] = []
        self.tiles = self.done = 0

    def add(self, job: Job, pixels: int) -> Sequel:
        self.waiting.append((job, pixels))
        return self._admit()

    def _admit(self) -> list[Task]:
        budget, tasks = _TILES_PER_WORKER * self.runner.workers * self.request.settings.tile**2, []
        while self.waiting and len(self.admitted) < _MOST_OPEN:
            if len(self.admitted) >= 2 and sum(self.admitted.values()) >= budget:
                break
            job, self.admitted[job] = self.waiting.popleft()
            tasks.append(Task(open_large, (job, self.request), partial(self._start, job), partial(self._fail, job)))
        return tasks

    def _leave(self, job: Job, outcome: Outcome | None) -> Sequel:
        del self.admitted[job]
        if run := self.runs.pop(job, None):
            run.close()
        if outcome:
            self.report(outcome)
        else:
            self.left_over.append(job)
        return self._admit()

    def _fail(self, job: Job, error: Exception) -> Sequel:
        return self._leave(job, failure(job, error))

    def _start(self, job: Job, opened: "Outcome | tuple[Visit, Source, Output] | None") -> Sequel:
        from ..engine.staging.run import StagedRun

        if not isinstance(opened, tuple):
            return self._leave(job, opened)
        visit, source, output = opened
        counted = 0

        def count(unit: str, done: int, _total: int | None) -> None:
            nonlocal counted
            self.done, counted = self.done + done - counted, done
            self.progress(unit, self.done, self.tiles)

        def ended(error: Exception | None) -> Sequel:
            count("tiles", run.tiles, None)
            try:
                outcome = failure(job, error) if error else visit.outcome(output.written(run.written()), source.info)
            except Exception as late:
                outcome = failure(job, late)
            return self._leave(job, outcome)

        try:
            run = self.runs[job] = StagedRun(source, output.info, output.to, self.request.settings, count)
        except Exception as error:
            return self._fail(job, error)
        self.tiles += run.tiles
        return run.tasks(ended)

    def close(self) -> None:
        for run in self.runs.values():
            run.close()
