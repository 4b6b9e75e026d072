"""Account for the time of a runner's workers."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Meter:
    """All times are seconds, summed over the workers."""

    workers: int
    in_tasks: float = 0.0
    offered: float = 0.0  # in which a worker had a task, or one was on its way there or back
    _bundles: int = 0
    _since: float = field(default_factory=time.perf_counter)

    def count_bundles(self, change: int) -> None:
        """So many were handed out, or came back if it is negative."""
        now = time.perf_counter()
        self.offered += min(self._bundles, self.workers) * (now - self._since)
        self._bundles, self._since = self._bundles + change, now


current_meter: ContextVar[Meter | None] = ContextVar("current_meter", default=None)


@contextlib.contextmanager
def metered(workers: int) -> Iterator[Meter]:
    """Covers the tasks that the calling thread hands out."""
    token = current_meter.set(meter := Meter(workers))
    try:
        yield meter
    finally:
        current_meter.reset(token)
