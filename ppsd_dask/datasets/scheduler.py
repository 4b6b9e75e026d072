"""The scheduler of jobs that are split into many tasks: slides, containers, and images by the paper's method.

Several are open at once, so that the workers never wait for the last tasks of one.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..clusters import FollowUps, Progress, Rounds, Runner, Task, as_tasks
from ..engine.settings import Settings

_TILES_PER_WORKER = 48  # in the images that are open; each of those costs the driver memory and a lock
_MOST_OPEN = 256
_PAPER_PIXELS = 2**23  # in the images that are open; the driver holds several planes of floats for each
_WORKERS_PER_PAPER_IMAGE = 64  # a JPEG's Jacobian has only so many columns


@dataclass(eq=False)
class _SplitJob:
    pixels: int
    start: Callable[[Progress], Rounds[None]]
    failed: Callable[[Exception], None]
    unit: str = ""  # this, `done` and `total` are what it last reported of its progress
    done: int = 0
    total: int = 0


class Scheduler:
    """Keeps enough split jobs open to fill a runner's workers, and sums their progress."""

    def __init__(self, runner: Runner, settings: Settings, progress: Progress) -> None:
        self.runner, self.settings, self.progress = runner, settings, progress
        self.waiting: deque[_SplitJob] = deque()
        self.open: dict[_SplitJob, Rounds[None]] = {}
        self.done: Counter[str] = Counter()
        self.totals: Counter[str] = Counter()

    @property
    def most_open(self) -> int:
        if self.settings.is_heavy:
            return min(_MOST_OPEN, 1 + math.ceil(self.runner.workers / _WORKERS_PER_PAPER_IMAGE))
        return _MOST_OPEN

    def add(
        self, pixels: int, start: Callable[[Progress], Rounds[None]], failed: Callable[[Exception], None]
    ) -> FollowUps:
        """Queue a job of about so many pixels, and return the tasks that can begin now.

        `start` gets the function to which the job reports its progress. `failed` gets what its rounds raise.
        """
        self.waiting.append(_SplitJob(pixels, start, failed))
        return self._admit()

    def _has_room(self) -> bool:
        tile_pixels = _TILES_PER_WORKER * self.runner.workers * self.settings.tile**2
        budget = _PAPER_PIXELS if self.settings.is_heavy else tile_pixels
        is_within_budget = sum(job.pixels for job in self.open) < budget
        return len(self.open) < 2 or (is_within_budget and len(self.open) < self.most_open)

    def _admit(self) -> list[Task]:
        tasks: list[Task] = []
        while self.waiting and self._has_room():
            job = self.waiting.popleft()
            self.open[job] = job.start(partial(self._count, job))
            tasks += as_tasks(self.open[job], partial(self._end, job), partial(self._end, job))
        self.runner.open_jobs = max(1, len(self.open))
        return tasks

    def _end(self, job: _SplitJob, error: Exception | None) -> FollowUps:
        del self.open[job]
        if job.unit:
            self._count(job, job.unit, job.total, job.total)
        if error:
            job.failed(error)
        return self._admit()

    def _count(self, job: _SplitJob, label: str, done: int, total: int | None) -> None:
        self.done[job.unit] -= job.done
        self.totals[job.unit] -= job.total
        # A label may begin with the step that one image is at, which says nothing of the sum.
        job.unit, job.done, job.total = label.rpartition(": ")[2], done, total or done
        self.done[job.unit] += job.done
        self.totals[job.unit] += job.total
        self.progress(job.unit, self.done[job.unit], self.totals[job.unit])

    def close(self) -> None:
        """Release the locks of the jobs that are still open. Their work stays for a rerun."""
        for rounds in self.open.values():
            rounds.close()
