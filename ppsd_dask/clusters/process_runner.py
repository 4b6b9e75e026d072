"""Run the same graphs as the threads do, in child processes that need no ports."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from typing import Any

from ..errors import PpsdError
from .runner import Collector, Runner, Task, graphs_of, run_graph


def _follow_parent() -> None:
    """Ctrl-C is the driver's to handle, and a worker must not outlive a driver that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.stderr.isatty():  # so that a first run says that it is compiling
        logging.basicConfig(format="ppsd: %(message)s")
        logging.getLogger("ppsd_dask").setLevel(logging.INFO)
    parent: Any = multiprocessing.parent_process()

    def exit_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


class ProcessRunner(Runner):
    shares_memory = False

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def _pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"), _follow_parent)

    def run(self, tasks: Iterable[Task], collect: Collector, lost: Callable[[Task], None] | None = None) -> None:
        pool = self._pool()

        def survives(graph: dict[str, Task]) -> bool:
            nonlocal pool
            try:
                run_graph(graph, pool, self.workers, collect)
            except BrokenProcessPool:
                pool.shutdown()
                pool = self._pool()
                return False
            return True

        try:
            for graph in graphs_of(tasks, self.workers):
                while graph and not survives(graph):
                    # One death breaks the whole pool, so the tasks that were running are tried alone.
                    for key in list(graph)[: self.workers]:
                        task = graph.pop(key)
                        if not survives({key: task}):
                            if lost is None:
                                raise PpsdError("a worker died twice on the same task")
                            lost(task)
        finally:
            pool.shutdown(cancel_futures=True)
