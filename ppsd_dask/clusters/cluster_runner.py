"""Run a stream of tasks on a `distributed` cluster."""

import contextlib
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError

from ..errors import SchedulerLostError, SettingsError, reason
from .runner import Runner
from .tasks import Attempt, Backlog, Task, calls_of, run_bundle

_SECONDS_PER_WORKER = 0.02  # of a bundle. The scheduler then sees 50 a second, a fifth of what it can take
_SHORTEST_BUNDLE = 0.25
_SPARE = 0.25  # bundles that wait at the scheduler for each running one, to hide the round trip


def _pickled(bundle: list[Task], patience: float) -> bytes:
    """Return a bundle as bytes, which the scheduler passes on without importing or walking through their content."""
    try:
        return cloudpickle.dumps((calls_of(bundle), patience))
    except (TypeError, pickle.PicklingError) as error:
        raise SettingsError(
            f"a function of yours cannot be sent to the workers ({reason(error)}); give a network by its file's name,"
            " or the function as module:function, which each worker imports for itself"
        ) from error


def _run_pickled(pickled: bytes) -> bytes:
    return cloudpickle.dumps(run_bundle(*pickle.loads(pickled)))


class ClusterRunner(Runner):
    """Runs tasks on a client's cluster, which may grow to `capacity` workers. `monitor` is called every second."""

    shares_memory = False
    local_threads = 1

    def __init__(self, client: Client, capacity: int = 1, monitor: Callable[[], None] | None = None) -> None:
        self.client, self.monitor, self.workers = client, monitor, capacity
        self._present, self._counted_at = 0, 0.0
        self._count_workers()

    @property
    def present(self) -> int:
        return self._present

    def _count_workers(self) -> None:
        try:
            self._counted_at, self._present = time.monotonic(), sum(self.client.nthreads().values())
        except OSError as error:
            raise SchedulerLostError from error
        self.workers = max(self.workers, self._present)

    def _submit(self, backlog: Backlog, running: int) -> dict[Future, list[Task]]:
        seconds, bundles = max(_SHORTEST_BUNDLE, _SECONDS_PER_WORKER * self.workers), list[list[Task]]()
        room = round((1 + _SPARE) * self.workers) + 2 - running
        while len(bundles) < min(room, 128) and (bundle := backlog.take(self.workers, seconds)):
            bundles.append(bundle)
        if not bundles:
            return {}
        keys = [f"{each[0].function.__name__.strip('_')}-{uuid.uuid4().hex}" for each in bundles]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            futures = self.client.map(_run_pickled, [_pickled(each, seconds) for each in bundles], key=keys)
        return dict(zip(futures, bundles, strict=True))

    def _wait(self, finished: Any) -> list[Any]:
        """Poll for finished futures. Waiting in `as_completed` would miss a scheduler's death, and skip `monitor`."""
        while True:
            if time.monotonic() - self._counted_at > 1:
                if self.client.status != "running":
                    raise CommClosedError
                self._count_workers()
                if self.monitor:
                    self.monitor()
            if finished.has_ready():
                return finished.next_batch(block=False)
            time.sleep(0.004)

    def _settle(self, backlog: Backlog, bundle: list[Task], future: Future, result: Any) -> None:
        if future.status == "cancelled" or isinstance(result, CancelledError):
            raise CommClosedError
        if isinstance(result, bytes):
            backlog.settle(bundle, pickle.loads(result))
        elif isinstance(result[1], KilledWorker):
            backlog.lose(bundle)
        else:
            backlog.settle(bundle, [Attempt(None, result[1], 0)])

    def stream(self, tasks: Iterable[Task]) -> Generator[None, None, None]:
        backlog, finished = Backlog(tasks), as_completed(loop=self.client.loop, with_results=True, raise_errors=False)
        pending: dict[Future, list[Task]] = {}
        try:
            while True:
                while submitted := self._submit(backlog, len(pending)):
                    pending |= submitted
                    finished.update(submitted)
                if not pending:
                    return
                for future, result in self._wait(finished):
                    self._settle(backlog, pending[future], future, result)
                    del pending[future]
                    future.release()
                yield
        except Exception as error:
            is_gone = isinstance(error, CommClosedError | CancelledError)
            if is_gone or self.client.status != "running":
                raise SchedulerLostError from error
            raise
        finally:
            with contextlib.suppress(Exception):
                if pending and self.client.status == "running":
                    self.client.cancel(list(pending))
