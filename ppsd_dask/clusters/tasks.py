"""Tasks that may each give rise to more: as a stream that is cut into bundles by their measured cost, or in rounds.

`Rounds` is a generator that runs on the driver and yields one round of tasks at a time. It resumes once those and their
follow-ups are done, and the first failure among them is raised at the `yield`. `Runner.complete` runs one such
generator, and `as_tasks` lets many share a runner.
"""

import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ..errors import PpsdError

_LARGEST_BUNDLE = 64
_DECAY = 0.9  # of a cost's running mean

Invocation = tuple[Callable[..., Any], tuple[Any, ...]]
FollowUps = Iterable["Task"] | None
Progress = Callable[[str, int, int | None], None]  # what is counted, how many are done, of how many

T = TypeVar("T")
Rounds = Generator[Iterable["Task"], None, T]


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


def call(function: Callable[..., T], *arguments: Any) -> Rounds[T]:
    """Call a function on a worker, as a round of one task, and return its result."""
    results: list[T] = []
    yield [Task(function, arguments, results.append)]
    return results[0]


def reraise(error: Exception) -> FollowUps:
    raise error


class _Round:
    """Counts a round's tasks, and calls `ended` after the last one, with the first failure if there was any.

    After a failure it hands out no more tasks, but it waits for those that are out. None of them then writes into a
    workspace that is being removed.
    """

    def __init__(self, ended: Callable[[Exception | None], FollowUps]) -> None:
        self.ended = ended
        self.running = self.streams = 0
        self.error: Exception | None = None

    @property
    def is_over(self) -> bool:
        return not self.running and (self.error is not None or not self.streams)

    def adopt(self, tasks: FollowUps) -> Iterable[Task]:
        """Return the tasks as part of this round. A list stays a list, and an iterator stays lazy."""
        if isinstance(tasks, list):
            return [self._track(task) for task in tasks]
        self.streams += 1
        rest = iter(tasks or ())
        first = self._draw(rest)
        return self._stream(first, rest) if first else []

    def _draw(self, tasks: Iterator[Task]) -> Task | None:
        try:
            return next(tasks)
        except StopIteration:
            self.streams -= 1
        except Exception as error:
            self.error = self.error or error
        return None

    def _stream(self, task: Task | None, rest: Iterator[Task]) -> Iterator[Task]:
        """Yield the tasks while drawing one ahead, so that the last is known to be the last when it ends."""
        while task and not self.error:
            tracked, task = self._track(task), self._draw(rest)
            yield tracked

    def _track(self, task: Task) -> Task:
        self.running += 1
        then, failed = partial(self._settle, task.then), partial(self._settle, task.failed or reraise)
        return replace(task, then=then, failed=failed)

    def _settle(self, callback: Callable[[Any], FollowUps] | None, result: Any) -> FollowUps:
        self.running -= 1
        follow_ups = None
        if callback and not self.error:
            try:
                follow_ups = self.adopt(callback(result))
            except Exception as error:
                self.error = error
        return self.ended(self.error) if self.is_over else follow_ups


def as_tasks(
    rounds: Rounds[T],
    then: Callable[[T], FollowUps] = lambda _: None,
    failed: Callable[[Exception], FollowUps] = reraise,
) -> Iterable[Task]:
    """Start `rounds` and return its first tasks, which all later ones follow.

    As for a single task, `then` gets its result and `failed` its exception.
    """

    def resume(error: Exception | None) -> FollowUps:
        while True:
            try:
                tasks = rounds.throw(error) if error else next(rounds)
            except StopIteration as end:
                return then(end.value)
            except Exception as failure:
                return failed(failure)
            current = _Round(resume)
            tasks = current.adopt(tasks)
            if not current.is_over:
                return tasks
            error = current.error

    return resume(None) or []
