"""Run a stream of independent tasks on a `distributed` cluster."""

import itertools
import queue
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError

from ..errors import PpsdError
from .runner import Collector, Runner, Task

_TASKS_PER_THREAD = 3  # submitted at a time: enough to hide the round trip


def _same(value: Any) -> Any:
    return value


class ClusterRunner(Runner):
    """`capacity` is the size that the cluster may grow to; `tend` is told the demand about once a second."""

    shares_memory = False
    local_threads = 1

    def __init__(self, client: Client, capacity: int = 1, tend: Callable[[int], None] | None = None) -> None:
        self.client, self.tend, self.workers = client, tend, capacity
        self._looked = 0.0
        self._count_workers()

    def _count_workers(self) -> None:
        self.workers = max(self.workers, sum(self.client.nthreads().values()))

    def _submit(self, task: Task) -> Future:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*task, pure=False)

    def share(self, value: Any) -> Any:
        # Scattered data would be lost with its worker; a task's result is made again.
        return self._submit((_same, value))

    def _next_finished(self, finished: "queue.SimpleQueue[Future]", demand: int) -> Future:
        while True:
            if time.monotonic() - self._looked > 1:
                self._looked = time.monotonic()
                self._count_workers()
                if self.tend:
                    self.tend(demand)
            try:
                return finished.get(timeout=1)
            except queue.Empty:
                if self.client.status != "running":
                    raise CommClosedError from None

    def run(self, tasks: Iterable[Task], collect: Collector, lost: Callable[[Task], None] | None = None) -> None:
        stream, finished = iter(tasks), queue.SimpleQueue[Future]()
        pending: dict[Future, Task] = {}
        try:
            while True:
                for task in itertools.islice(stream, _TASKS_PER_THREAD * self.workers - len(pending)):
                    future = self._submit(task)
                    pending[future] = task
                    future.add_done_callback(finished.put)
                if not pending:
                    return
                future = self._next_finished(finished, len(pending))
                try:
                    result = future.result(timeout=5)
                except TimeoutError:  # its worker died with the result; the cluster needs tending meanwhile
                    if future.status == "error":
                        raise
                    future.add_done_callback(finished.put)
                except KilledWorker as error:
                    if lost is None:
                        raise PpsdError("workers keep dying on the same task; they may need more memory") from error
                    lost(pending.pop(future))
                else:
                    del pending[future]
                    collect(result)
        except (CommClosedError, FutureCancelledError) as error:
            raise PpsdError("the connection to the scheduler was lost; run the same command to go on") from error
        finally:
            for future in pending:
                future.release()
