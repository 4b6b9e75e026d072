"""The driver's side of a container: one task spools it, one restores each pack, and one writes it again."""

import contextlib
import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ... import storage
from ...clusters.progress import Progress
from ...clusters.runner import Runner
from ...clusters.tasks import Sequel, Task, WorkerDiedError
from ...engine.staging.workspace import Workspace
from ...errors import OutputError, PpsdError, SchedulerLostError
from ...storage.locks import Lock
from ...storage.origin import InputChangedError
from ..outcomes import Outcome
from ..request import ContainerPlan
from . import steps

_FEW_PACKS = 4  # not worth keeping after a failure


class ContainerRun:
    """The tasks that restore one container. It holds the result's lock until it is closed.

    With fewer packs than `threads`, each pack gets several.
    """

    def __init__(self, plan: ContainerPlan, progress: Progress, threads: int = 1) -> None:
        self.progress, self.threads, place = progress, threads, plan.place
        self.lock = Lock(place.name, like=[plan.input])
        try:
            place.check_name()
            space = Workspace.of(place.name, is_store=False, stamp=place.stamp)
            self.work = steps.Blueprint(plan, space, space.take_over(place))
        except BaseException:
            self.close()
            raise
        self.spooled = steps.Spooled(0, {}, Counter())
        self.statuses: Counter[str] = Counter()  # of the items in the finished packs
        self.packs_left = self.total = 0
        self.published: Outcome | None = None
        self.ended: Callable[[Exception | None], Sequel] | None = None
        self.has_failed = False

    def give_up(self, error: Exception) -> None:
        """Discard the finished packs if they are few or the input has changed. Otherwise a rerun takes them up."""
        with contextlib.suppress(OutputError, OSError):
            made = sum(1 for _ in storage.files_below(f"{self.work.space.folder}/restored"))
            if made <= _FEW_PACKS or isinstance(error, InputChangedError):
                self.lock.check()
                self.work.space.discard()

    def close(self) -> None:
        self.lock.close()

    def tasks(self, ended: Callable[[Exception | None], Sequel] | None = None) -> Iterable[Task]:
        """Return the first task. `ended` is called after the last one or a failure, which is raised without it."""
        self.ended = ended
        self.progress("pictures", 0, None)
        return [self._task(steps.spool, (self.work,), self._after_spooling)]

    def _task(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        then: Callable[[Any], Sequel],
        if_fatal: Callable[[], Sequel] | None = None,
    ) -> Task:
        def failed(error: Exception) -> Sequel:
            is_survivable = isinstance(error, WorkerDiedError) and not self.has_failed
            return if_fatal() if if_fatal and is_survivable else self._fail(error)

        return Task(function, arguments, lambda result: None if self.has_failed else then(result), failed)

    def _fail(self, error: Exception) -> Sequel:
        if not self.ended:
            raise error
        is_first, self.has_failed = not self.has_failed, True
        return self.ended(error) if is_first else None

    def _after_spooling(self, spooled: steps.Spooled) -> Sequel:
        self.spooled, self.packs_left = spooled, len(spooled.to_do)
        self.statuses.update(spooled.kept)
        self.total = spooled.kept.total() + sum(spooled.to_do.values())
        self.progress("pictures", self.statuses.total(), self.total)
        if not self.packs_left:
            return self._publish()
        self.threads = max(1, self.threads // self.packs_left)
        numbers = itertools.takewhile(lambda _: not self.has_failed, spooled.to_do)
        return (self._pack_task(number, (), partial(self._find_fatal, number)) for number in numbers)

    def _pack_task(self, number: int, fatal: Iterable[int], if_fatal: Callable[[], Sequel] | None = None) -> Task:
        arguments = self.work, number, self.threads, tuple(fatal)
        return self._task(steps.restore_pack, arguments, self._after_pack, if_fatal)

    def _find_fatal(self, number: int) -> Sequel:
        """Try each of a pack's members by itself, so that one that kills its worker fails alone."""
        count, verdicts = self.spooled.to_do[number], {}

        def note(place: int, is_fatal: bool, _: None = None) -> Sequel:
            verdicts[place] = is_fatal
            return [self._pack_task(number, filter(verdicts.get, verdicts))] if len(verdicts) == count else None

        if count == 1:
            return note(0, True)
        return [
            self._task(steps.try_item, (self.work, number, at), partial(note, at, False), partial(note, at, True))
            for at in range(count)
        ]

    def _after_pack(self, statuses: Counter[str]) -> Sequel:
        self.statuses.update(statuses)
        self.packs_left -= 1
        self.progress("pictures", self.statuses.total(), self.total)
        return None if self.packs_left else self._publish()

    def _publish(self) -> Sequel:
        try:
            self.lock.check()
        except OutputError as error:
            return self._fail(error)
        return [self._task(steps.publish, (self.work, self.spooled.packs, self.statuses), self._after_publishing)]

    def _after_publishing(self, outcome: Outcome) -> Sequel:
        """Remove the packs. They stay until now, since publishing may have to be done twice."""
        self.published = outcome
        return [self._task(steps.clear, (self.work.space,), lambda _: self.ended(None) if self.ended else None)]

    def outcome(self) -> Outcome:
        assert self.published
        if not (kept := self.spooled.kept.total()):
            return self.published
        messages = (*self.published.messages, f"kept {kept:,} members from an interrupted run")
        return dataclasses.replace(self.published, messages=messages)


def restore_container(plan: ContainerPlan, runner: Runner, progress: Progress) -> Outcome:
    with contextlib.closing(ContainerRun(plan, progress, runner.workers if runner.shares_memory else 1)) as run:
        try:
            runner.run(run.tasks())
        except PpsdError as error:
            if not isinstance(error, SchedulerLostError):
                run.give_up(error)
            raise
        return run.outcome()
