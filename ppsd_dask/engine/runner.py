"""Run a stream of independent tasks on Dask's threads, with a bounded number of them in existence."""

import itertools
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from ..errors import SettingsError

Task = tuple[Any, ...]  # a function and its arguments
Collector = Callable[[Any], None]
Progress = Callable[[str, int, int | None], None]  # what is counted, how many are done, of how many

_TASKS_PER_THREAD = 64  # in one graph; its last tasks leave threads idle


def no_progress(_unit: str, _done: int, _total: int | None) -> None:
    pass


def counting(progress: Progress, unit: str, total: int, collect: Collector | None = None) -> Collector:
    done = itertools.count(1)
    progress(unit, 0, total)

    def count(result: Any) -> None:
        if collect:
            collect(result)
        progress(unit, next(done), total)

    return count


def usable_cores() -> int:
    """Within the process's affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:  # noqa: PTH123
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):
        return cores
    return min(cores, math.ceil(quota / period))


class Runner:
    """Runs tasks in the calling thread: for work that already is one task of another runner."""

    workers = 1
    shares_memory = True

    @property
    def local_threads(self) -> int:
        """How many threads the driver may use for work of its own."""
        return self.workers

    def share(self, value: Any) -> Any:
        """A stand-in for an argument of many tasks, which reaches each worker once."""
        return value

    def run(self, tasks: Iterable[Task], collect: Collector, lost: Callable[[Task], None] | None = None) -> None:
        """`collect` gets each result in the calling thread, in any order; `lost` each task that kills workers."""
        for function, *arguments in tasks:
            collect(function(*arguments))


def _boxed(task: Task) -> list[Any]:
    """The graph keeps every result until it ends, so they come in lists that can be emptied."""
    return [task[0](*task[1:])]


class ThreadRunner(Runner):
    def __init__(self, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise SettingsError(f"workers must be 1 or more, not {workers}")
        self.workers = workers or usable_cores()

    def run(self, tasks: Iterable[Task], collect: Collector, lost: Callable[[Task], None] | None = None) -> None:
        from dask.local import get_async

        stream = iter(tasks)
        on_result = (None, None, None, lambda _key, box, *_: collect(box.pop()), None)
        with ThreadPoolExecutor(self.workers, "ppsd") as pool:
            while wave := list(itertools.islice(stream, _TASKS_PER_THREAD * self.workers)):
                # Dask starts with the highest key.
                graph = {f"task-{len(wave) - i:06}": (partial(_boxed, task),) for i, task in enumerate(wave)}
                get_async(pool.submit, self.workers, graph, list(graph), callbacks=[on_result], chunksize=1)
