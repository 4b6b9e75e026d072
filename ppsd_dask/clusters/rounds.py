"""Work in several steps, written as a generator that yields one round of tasks at a time.

The generator runs on the driver. It resumes once a round's tasks and their follow-ups are done, and the first failure
among them is raised at the `yield`. `Runner.complete` runs one such generator, and `as_tasks` lets many share a runner.
"""

import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from .tasks import FollowUps, Task

T = TypeVar("T")
Rounds = Generator[Iterable[Task], None, T]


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
        return dataclasses.replace(task, then=then, failed=failed)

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
