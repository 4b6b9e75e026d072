"""A stream of tasks that may each give rise to more, cut into bundles by their measured cost."""

import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import PpsdError

_LARGEST_BUNDLE = 64
_DECAY = 0.9  # of a cost's running mean

Invocation = tuple[Callable[..., Any], tuple[Any, ...]]
FollowUps = Iterable["Task"] | None
Progress = Callable[[str, int, int | None], None]  # what is counted, how many are done, of how many


class WorkerDiedError(PpsdError):
    def __str__(self) -> str:
        return "every worker that took it died; they may need more memory"


@dataclass(slots=True)
class Task:
    """A call that can run anywhere, even twice. `then` gets its result and `failed` its exception, on the driver.

    Either may return further tasks. A list of them goes before all else; an iterator is drawn on as workers come free.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    then: Callable[[Any], FollowUps] | None = None
    failed: Callable[[Exception], FollowUps] | None = None
    runs_alone: bool = False  # it joins no bundle, as it has the right size already or may have killed a worker


def no_progress(_unit: str, _done: int, _total: int | None) -> None:
    pass


def counting(
    progress: Progress, unit: str, total: int, collect: Callable[[Any], None] | None = None
) -> Callable[[Any], None]:
    """Return a `then` for `total` tasks, which hands each result to `collect` and reports the progress."""
    done = itertools.count(1)
    progress(unit, 0, total)

    def count(result: Any) -> None:
        if collect:
            collect(result)
        progress(unit, next(done), total)

    return count


class Attempt(NamedTuple):
    result: Any
    error: Exception | None
    seconds: float


def calls_of(bundle: Sequence[Task]) -> list[Invocation]:
    return [(task.function, task.arguments) for task in bundle]


def run_bundle(calls: Sequence[Invocation], patience: float) -> list[Attempt]:
    """Make the calls in turn. Stop early after an error, or if they take over twice `patience` seconds."""
    attempts, deadline = [], time.perf_counter() + 2 * patience
    for function, arguments in calls:
        start = time.perf_counter()
        try:
            attempts.append(Attempt(function(*arguments), None, time.perf_counter() - start))
        except Exception as error:
            return [*attempts, Attempt(None, error, 0)]
        if time.perf_counter() > deadline:
            break
    return attempts


@dataclass
class WorkerTime:
    """How a runner's workers spent their time, in seconds summed over all of them."""

    workers: int
    in_tasks: float = 0.0
    offered: float = 0.0  # in which a worker had a task, or one was on its way there or back
    _bundles: int = 0
    _since: float = field(default_factory=time.perf_counter)

    def count_bundles(self, change: int) -> None:
        """Note that so many bundles were handed out, or came back if `change` is negative."""
        now = time.perf_counter()
        self.offered += min(self._bundles, self.workers) * (now - self._since)
        self._bundles, self._since = self._bundles + change, now


_worker_time: ContextVar[WorkerTime | None] = ContextVar("worker_time", default=None)


@contextlib.contextmanager
def timing_workers(workers: int) -> Iterator[WorkerTime]:
    """Account for the time of the tasks that the calling thread hands out."""
    token = _worker_time.set(spent := WorkerTime(workers))
    try:
        yield spent
    finally:
        _worker_time.reset(token)


class Backlog:
    """The tasks that a runner has yet to hand out."""

    def __init__(self, tasks: Iterable[Task]) -> None:
        self.ready: deque[Task] = deque()
        self.streams: deque[Iterator[Task]] = deque([iter(tasks)])  # the first one given stays the last
        self.costs: dict[Callable[..., Any], float] = {}
        self.time = _worker_time.get() or WorkerTime(0)

    def _draw(self, count: int) -> None:
        wanted = len(self.ready) + count
        while self.streams and len(self.ready) < wanted:
            self.ready.extend(itertools.islice(self.streams[0], wanted - len(self.ready)))
            if len(self.ready) < wanted:
                self.streams.popleft()

    def take(self, workers: int, seconds: float) -> list[Task]:
        """Return about `seconds` of work, and less as the end nears, so that all workers finish together."""
        self._draw(not self.ready)
        if not self.ready:
            return []
        size = min(max(1, int(seconds / self.costs.get(self.ready[0].function, math.inf))), _LARGEST_BUNDLE)
        self._draw(min(3 * size, 2 * workers * size - len(self.ready)) if seconds else 0)
        most = _LARGEST_BUNDLE if self.streams else min(_LARGEST_BUNDLE, len(self.ready) // (2 * workers))
        bundle = [self.ready.popleft()]
        seconds -= self._cost(bundle[0])
        while self.ready and len(bundle) < most and (seconds := seconds - self._cost(self.ready[0])) >= 0:
            bundle.append(self.ready.popleft())
        self.time.count_bundles(1)
        return bundle

    def _cost(self, task: Task) -> float:
        return math.inf if task.runs_alone else self.costs.get(task.function, math.inf)

    def _follow(self, follow_ups: FollowUps) -> None:
        if isinstance(follow_ups, list):
            self.ready.extendleft(reversed(follow_ups))
        elif follow_ups is not None:
            self.streams.insert(max(0, len(self.streams) - 1), iter(follow_ups))

    def settle(self, bundle: Sequence[Task], attempts: Sequence[Attempt]) -> None:
        """Hand a bundle's results to its tasks' callbacks, and take back the tasks that were not tried."""
        self.time.count_bundles(-1)
        self.ready.extendleft(reversed(bundle[len(attempts) :]))
        for task, (result, error, seconds) in zip(bundle, attempts, strict=False):
            self.time.in_tasks += seconds
            if error is None:
                mean = self.costs.get(task.function, seconds)
                self.costs[task.function] = max(_DECAY * mean + (1 - _DECAY) * seconds, 1e-6)
                self._follow(task.then(result) if task.then else None)
            elif task.failed:
                self._follow(task.failed(error))
            else:
                raise error

    def lose(self, bundle: Sequence[Task]) -> None:
        """Take back a bundle whose workers died. Each of its tasks is tried alone before it is blamed."""
        if len(bundle) == 1:
            self.settle(bundle, [Attempt(None, WorkerDiedError(), 0)])
            return
        self.time.count_bundles(-1)
        for task in bundle:
            task.runs_alone = True
        self._follow(list(bundle))
