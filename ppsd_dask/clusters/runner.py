"""Run a stream of tasks on this machine, with a bounded number of them in existence."""

import contextlib
import logging
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from ..errors import SettingsError
from .tasks import Attempt, Backlog, Invocation, Rounds, Task, calls_of, run_bundle

_BUNDLES_PER_WORKER = 64  # in one graph; its last ones leave workers idle
_FIRST_BUNDLES_PER_WORKER = 16  # in the first, so that a stream's reader soon gets its turn

T = TypeVar("T")
Graph = dict[str, list[Task]]


def usable_cores() -> int:
    """Return the number of cores within the process's affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:  # noqa: PTH123
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):
        return cores
    return min(cores, math.ceil(quota / period))


class Runner:
    """Runs tasks in the calling thread, which suits work that already is one task of another runner."""

    workers = 1
    shares_memory = True
    open_jobs = 1  # how many split jobs share the workers now; their scheduler keeps this up to date

    @property
    def local_threads(self) -> int:
        """How many threads the driver may use for work of its own."""
        return self.workers

    @property
    def present(self) -> int:
        """How many workers there are now."""
        return self.workers

    def run(self, tasks: Iterable[Task]) -> None:
        """Run tasks and their follow-ups. Their `then` and `failed` are called in the calling thread, in any order."""
        for _ in self.stream(tasks):
            pass

    def complete(self, rounds: Rounds[T]) -> T:
        """Run each round of tasks in turn, and return the generator's result."""
        error = None
        with contextlib.closing(rounds):
            while True:
                try:
                    tasks = rounds.throw(error) if error else next(rounds)
                except StopIteration as end:
                    return end.value
                try:
                    self.run(tasks)
                    error = None
                except Exception as failure:
                    error = failure

    def stream(self, tasks: Iterable[Task]) -> Generator[None, None, None]:
        """Do as `run`, but yield whenever some tasks have finished. Closing the generator stops the work."""
        backlog = Backlog(tasks)
        while bundle := backlog.take(1, 0):
            backlog.settle(bundle, run_bundle(calls_of(bundle), 0))
            yield


def _boxed(calls: list[Invocation], patience: float) -> list[list[Attempt]]:
    """Run a bundle, and return its attempts in a list that can be emptied. A graph keeps every result to its end."""
    return [run_bundle(calls, patience)]


class ThreadRunner(Runner):
    """Runs tasks on Dask's threaded scheduler. That takes a fixed graph, so the stream is cut into several."""

    bundle_seconds = 0.0

    def __init__(self, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise SettingsError(f"workers must be 1 or more, not {workers}")
        self.workers = workers or usable_cores()

    def _new_pool(self) -> Executor:
        return ThreadPoolExecutor(self.workers, "ppsd")

    def _next_graph(self, backlog: Backlog, bundles_per_worker: int) -> Graph:
        graph: Graph = {}
        for number in range(bundles_per_worker * self.workers, 0, -1):  # Dask starts with the highest key
            if not (bundle := backlog.take(self.workers, self.bundle_seconds)):
                break
            graph[f"task-{number:06}"] = bundle
        return graph

    def _compute(self, graph: Graph, pool: Executor, backlog: Backlog) -> None:
        """Run a graph's bundles, and take each out of `graph` when it has finished."""
        import dask.threaded

        def finish(key: str, box: list[list[Attempt]], *_: Any) -> None:
            backlog.settle(graph.pop(key), box.pop())

        nodes = {key: (partial(_boxed, calls_of(bundle), self.bundle_seconds),) for key, bundle in graph.items()}
        dask.threaded.get(nodes, list(nodes), pool=pool, callbacks=[(None, None, None, finish, None)], chunksize=1)

    def stream(self, tasks: Iterable[Task]) -> Generator[None, None, None]:
        backlog, size = Backlog(tasks), _FIRST_BUNDLES_PER_WORKER
        with contextlib.ExitStack() as stack:
            pool = stack.enter_context(self._new_pool())

            def survives(graph: Graph) -> bool:
                nonlocal pool
                try:
                    self._compute(graph, pool, backlog)
                except BrokenExecutor:
                    stack.close()
                    pool = stack.enter_context(self._new_pool())
                    return False
                return True

            while graph := self._next_graph(backlog, size):
                while graph and not survives(graph):
                    # One death breaks a whole pool of processes, so the bundles that were running are tried alone.
                    for key in list(graph)[: self.workers]:
                        bundle = graph.pop(key)
                        if not any(survives({key: bundle}) for _ in range(2)):
                            backlog.lose(bundle)
                size = _BUNDLES_PER_WORKER
                yield


def _follow_parent() -> None:
    """Make this worker leave Ctrl-C to the driver, and exit if the driver is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.stderr.isatty():  # so that a first run says that it is compiling
        logging.basicConfig(format="ppsd: %(message)s")
        logging.getLogger("ppsd_dask").setLevel(logging.INFO)
    parent: Any = multiprocessing.parent_process()

    def exit_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


class ProcessRunner(ThreadRunner):
    """Runs the same graphs in child processes that need no ports."""

    shares_memory = False
    bundle_seconds = 0.25

    def _new_pool(self) -> Executor:
        from concurrent.futures import ProcessPoolExecutor

        return ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"), _follow_parent)
