"""Run a stream of independent tasks on Dask's threads, with a bounded number of them in existence."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

from ..errors import SettingsError

Task = tuple[Any, ...]  # a function and its arguments
Graph = dict[str, Task]
Collector = Callable[[Any], None]
Progress = Callable[[str, int, int | None], None]  # what is counted, how many are done, of how many

_TASKS_PER_WORKER = 64  # in one graph; its last tasks leave workers idle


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


def graphs_of(tasks: Iterable[Task], workers: int) -> Iterator[Graph]:
    stream = iter(tasks)
    while wave := list(itertools.islice(stream, _TASKS_PER_WORKER * workers)):
        # Dask starts with the highest key.
        yield {f"task-{len(wave) - number:06}": task for number, task in enumerate(wave)}


def run_graph(graph: Graph, pool: Executor, workers: int, collect: Collector) -> None:
    """Finished tasks are taken out of `graph`."""
    from dask.local import get_async

    def finish(key: str, box: list[Any], *_: Any) -> None:
        del graph[key]
        collect(box.pop())

    nodes = {key: (partial(_boxed, task),) for key, task in graph.items()}
    get_async(pool.submit, workers, nodes, list(nodes), callbacks=[(None, None, None, finish, None)], chunksize=1)


class ThreadRunner(Runner):
    def __init__(self, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise SettingsError(f"workers must be 1 or more, not {workers}")
        self.workers = workers or usable_cores()

    def run(self, tasks: Iterable[Task], collect: Collector, lost: Callable[[Task], None] | None = None) -> None:
        with ThreadPoolExecutor(self.workers, "ppsd") as pool:
            for graph in graphs_of(tasks, self.workers):
                run_graph(graph, pool, self.workers, collect)
