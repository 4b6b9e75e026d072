"""The driver's side of a survey. Rows come in the order of the inputs, however the workers finish."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Set
from functools import partial

from ... import storage
from ...clusters import ProcessRunner, Progress, Runner, Task
from ...containers import is_named_like_a_container
from ...errors import DiskFullError, SettingsError
from ...storage.spill import Spill
from ..finding.inputs import Inputs
from .findings import Finding, Question, Target, failed
from .looking import is_container, look_at, look_at_container, look_at_member, members_of
from .sample import Contents, Urn, contents_of
from .totals import Totals

_FEW_INPUTS = 16  # the driver may look into each of them
_MANY_PICTURES, _MANY_BYTES = 200, 2**23  # in a container. From either, starting processes pays
_FED_BY_THE_DRIVER = 16  # workers, whom one reader of containers keeps busy
_MOST_IN_ONE_TASK = 2**31  # bytes of a container

Share = tuple[Target, Set[int] | None]  # an input, and which of its members, if not all
Step = tuple[Target, Callable[..., list[Finding]], tuple[object, ...]] | Finding  # a call, or what needs none


def _size(target: Target) -> int:
    return (storage.signature(target.location) or (0,))[0]


def _failure(target: Target, error: Exception) -> Finding:
    if isinstance(error, DiskFullError | SettingsError):
        raise error
    return failed(target, error)


def _run_in_order(steps: Iterable[Step], runner: Runner, tell: Callable[[Finding], None]) -> None:
    early: dict[int, list[Finding]] = {}
    turn = 0

    def collect(number: int, findings: list[Finding]) -> None:
        nonlocal turn
        early[number] = findings
        while turn in early:
            for finding in early.pop(turn):
                tell(finding)
            turn += 1

    def give_up(number: int, target: Target, error: Exception) -> None:
        collect(number, [_failure(target, error)])

    def tasks() -> Iterator[Task]:
        for number, step in enumerate(steps):
            if isinstance(step, Finding):
                collect(number, [step])
            else:
                target, function, arguments = step
                yield Task(function, (target, *arguments), partial(collect, number), partial(give_up, number, target))

    runner.run(tasks())


class Survey:
    """`count` is the number of this shard's inputs, and `spools` has the files that stand in for pipes."""

    def __init__(
        self, inputs: Inputs, count: int, spools: dict[str, str], question: Question, runner: Runner, *, processes: bool
    ) -> None:
        self.inputs, self.count, self.spools, self.question = inputs, count, spools, question
        self.runner, self.processes, self.totals = runner, processes, Totals()
        self._firsts = Spill("CREATE TABLE firsts (digest PRIMARY KEY, input) WITHOUT ROWID")

    def _targets(self) -> Iterator[tuple[str, Target]]:
        """With their paths below the root."""
        for each in filter(self.inputs.is_own, self.inputs):
            target = Target(
                each.location,
                self.spools.get(each.location, each.location),
                each.is_found,
                path=self.inputs.path_to(each.folder, each.name),
            )
            yield self.inputs.path_to(each.folder, each.name, distinct=True), target

    def _may_be_container(self, target: Target) -> bool:
        """Any other is found out by its worker."""
        is_taken = self.question.request.containers or not target.is_found
        return is_taken and (self.count <= _FEW_INPUTS or is_named_like_a_container(target.path))

    def _runner_for(self, first: list[Share]) -> Runner:
        """Small pictures spend too much of their time under Python's lock for threads to scale."""
        runner, in_our_memory = self.runner, any(target.location.startswith("memory://") for target, _ in first)
        if not self.processes or in_our_memory or not runner.shares_memory or runner.workers == 1:
            return runner
        whole = (target for target, only in first if only is None and self._may_be_container(target))
        is_long = sum(len(only or [0]) for _, only in first) >= _MANY_PICTURES or any(
            _size(each) > _MANY_BYTES and is_container(each, self.question) for each in whole
        )
        return ProcessRunner(runner.workers) if is_long else runner

    def _steps(self, target: Target, only: Set[int] | None) -> Iterator[Step]:
        """The driver deals out a container's members, unless a large cluster has containers enough to go round."""
        workers, question = self.runner.workers, self.question
        if only is None and not (self._may_be_container(target) and is_container(target, question)):
            yield target, look_at, (question,)
        elif _FED_BY_THE_DRIVER < workers <= self.count and _size(target) < _MOST_IN_ONE_TASK:
            yield target, look_at_container, (question, only)
        else:
            for each in members_of(target, question, only):
                yield each if isinstance(each, Finding) else (each[0], look_at_member, (each[1], question))

    def _look(self, shares: Iterator[Share], tell: Callable[[Finding], None]) -> None:
        first = list(itertools.islice(shares, _MANY_PICTURES))
        steps = (step for share in itertools.chain(first, shares) for step in self._steps(*share))
        _run_in_order(steps, self._runner_for(first), tell)

    def _note(self, finding: Finding, tell: Callable[[Finding], None], *, is_drawn: bool = False) -> None:
        if (row := finding.row) and finding.digest:
            earlier = list(self._firsts.read("SELECT input FROM firsts WHERE digest = ?", finding.digest))
            if earlier:
                row["duplicate_of"] = earlier[0][0]
            else:
                self._firsts.write("INSERT INTO firsts VALUES (?, ?)", [(finding.digest, row["input"])])
        self.totals.add(finding, is_drawn=is_drawn)
        tell(finding)

    def _fill_urn(self, tell: Callable[[Finding], None]) -> Urn:
        urn = Urn()

        def add(path: str, target: Target, contents: Contents | None) -> None:
            if contents is None:
                urn.add(path, target)
            else:
                urn.add(path, target, contents.numbers)
                self._note(Finding(target, other_bytes=contents.other_bytes), tell)

        def give_up(target: Target, error: Exception) -> None:
            self._note(_failure(target, error), tell)

        def listings() -> Iterator[Task]:
            for path, target in self._targets():
                if self._may_be_container(target):
                    arguments = target, self.question
                    yield Task(contents_of, arguments, partial(add, path, target), partial(give_up, target))
                else:
                    urn.add(path, target)

        self.runner.run(listings())
        return urn

    def run_sample(self, size: int, tell: Callable[[Finding], None], progress: Progress) -> None:
        """What turns out to be no picture is made up for by further draws."""
        totals, urn = self.totals, self._fill_urn(tell)
        totals.population, before = urn.size, totals.rows

        def note(finding: Finding) -> None:
            self._note(finding, tell, is_drawn=True)
            progress("files", totals.rows - before, min(size, urn.size))

        while (missing := min(size - (totals.rows - before), urn.size - totals.draws)) > 0:
            totals.draws += missing
            self._look(iter(urn.draw(missing).items()), note)

    def run(self, tell: Callable[[Finding], None], progress: Progress) -> None:
        done = 0

        def note(finding: Finding) -> None:
            nonlocal done
            self._note(finding, tell)
            if finding.target.member is None:
                progress("files", done := done + 1, self.count)
            else:
                progress("pictures", self.totals.rows, None)

        self._look(((target, None) for _, target in self._targets()), note)
