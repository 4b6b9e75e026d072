"""A stream of tasks that may each give rise to more, cut into bundles by their measured cost."""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..errors import PpsdError
from .meter import Meter, current_meter

_LARGEST_BUNDLE = 64
_MEMORY = 0.9  # of a cost's running mean

Call = tuple[Callable[..., Any], tuple[Any, ...]]
Sequel = Iterable["Task"] | None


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
    then: Callable[[Any], Sequel] | None = None
    failed: Callable[[Exception], Sequel] | None = None
    is_suspect: bool = False  # it was in a bundle that killed its workers


class Attempt(NamedTuple):
    result: Any
    error: Exception | None
    seconds: float


def calls_of(bundle: Sequence[Task]) -> list[Call]:
    return [(task.function, task.arguments) for task in bundle]


def run_bundle(calls: Sequence[Call], patience: float) -> list[Attempt]:
    """It stops early after an error, or if the calls are far slower than those before them."""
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


class Backlog:
    def __init__(self, tasks: Iterable[Task]) -> None:
        self.ready: deque[Task] = deque()
        self.streams: deque[Iterator[Task]] = deque([iter(tasks)])  # the first one given stays the last
        self.costs: dict[Callable[..., Any], float] = {}
        self.meter = current_meter.get() or Meter(0)

    def _draw(self, count: int) -> None:
        wanted = len(self.ready) + count
        while self.streams and len(self.ready) < wanted:
            self.ready.extend(itertools.islice(self.streams[0], wanted - len(self.ready)))
            if len(self.ready) < wanted:
                self.streams.popleft()

    def take(self, workers: int, seconds: float) -> list[Task]:
        """About `seconds` of work, and less as the end nears, so that all workers finish together."""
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
        self.meter.count_bundles(1)
        return bundle

    def _cost(self, task: Task) -> float:
        return math.inf if task.is_suspect else self.costs.get(task.function, math.inf)

    def _follow(self, sequel: Sequel) -> None:
        if isinstance(sequel, list):
            self.ready.extendleft(reversed(sequel))
        elif sequel is not None:
            self.streams.insert(max(0, len(self.streams) - 1), iter(sequel))

    def settle(self, bundle: Sequence[Task], attempts: Sequence[Attempt]) -> None:
        self.meter.count_bundles(-1)
        self.ready.extendleft(reversed(bundle[len(attempts) :]))
        for task, (result, error, seconds) in zip(bundle, attempts, strict=False):
            self.meter.in_tasks += seconds
            if error is None:
                mean = self.costs.get(task.function, seconds)
                self.costs[task.function] = max(_MEMORY * mean + (1 - _MEMORY) * seconds, 1e-6)
                self._follow(task.then(result) if task.then else None)
            elif task.failed:
                self._follow(task.failed(error))
            else:
                raise error

    def lose(self, bundle: Sequence[Task]) -> None:
        """Its workers died. Each of its tasks is tried alone before it is blamed."""
        if len(bundle) == 1:
            self.settle(bundle, [Attempt(None, WorkerDiedError(), 0)])
            return
        self.meter.count_bundles(-1)
        for task in bundle:
            task.is_suspect = True
        self._follow(list(bundle))
