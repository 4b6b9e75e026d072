"""Restore a container: one task spools its images into packs, one restores each pack, and one writes it again.

Its bytes go from storage to storage, and never through the driver.
"""

import contextlib
import dataclasses
import heapq
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ... import storage
from ...clusters import Progress, Rounds, Runner, Task, ThreadRunner, WorkerDiedError, as_tasks, call
from ...containers import Replacement, checksums, open_container
from ...engine.destination import Place
from ...engine.migrations import FORMER_PACK_VERSION
from ...engine.resumable import PackItem, ResumableRun, Workspace
from ...engine.settings import Settings
from ...errors import printable, reading
from ...formats import Format
from ..outcomes import COPY, INCOMPLETE, Outcome
from ..selection import Selection
from .items import CHECKSUMS, FAILED, RESTORED, UNCHANGED, WAITING, Item, Tally, items_in, with_earlier_results

_MOST_ITEMS = 64  # in a pack
_MOST_BYTES = 2**19  # a few megapixels, if they are coarse enough to gain
_PACKS_OF_ONE_SIZE = 8
_FEW_PACKS = 4  # not worth keeping after a failure


@dataclass(frozen=True)
class ContainerPlan:
    """A container that is to be written again. Each member gets a plan of its own when its turn comes."""

    input: str
    place: Place
    settings: Settings
    member_sink: Format | None
    selection: Selection  # for its members


class Spooled(NamedTuple):
    packs: int
    to_do: dict[int, int]  # the number of items in each pack that has no result yet
    kept: Counter[str]  # the statuses of the items in the others


def _in_packs(items: Iterable[Item], *, one_by_one: bool) -> Iterator[list[Item]]:
    """Group items into packs. The first are small, so that a short container has work for every worker too."""
    pack: list[Item] = []
    count = size = 0
    for item in items:
        pack.append(item)
        size += len(item.data)
        if one_by_one or size >= _MOST_BYTES or len(pack) >= min(1 + count // _PACKS_OF_ONE_SIZE, _MOST_ITEMS):
            yield pack
            pack, count, size = [], count + 1, 0
    if pack:
        yield pack


def _as_items(pack: list[PackItem] | None) -> list[Item]:
    return [dataclasses.replace(Item(**fields), messages=tuple(fields["messages"])) for fields in pack or ()]


def _as_incomplete(place: Place) -> Place:
    """Return the place with the stamp of a result in which members failed, which no rerun calls done."""
    stamp = dataclasses.replace(place.stamp, method=f"{place.stamp.method}{INCOMPLETE}")
    return dataclasses.replace(place, stamp=stamp)


@dataclass(frozen=True)
class ContainerTasks:
    """What workers do for a container. Pack N is waiting/N in the workspace, and its result is restored/N."""

    plan: ContainerPlan
    workspace: Workspace
    resumes: bool

    def spool(self) -> Spooled:
        """Read the container once into packs, so that no other task has to find its way through a compressed stream."""
        plan, place, count, to_do, kept = self.plan, self.plan.place, 0, {}, Counter[str]()
        with reading(plan.input), open_container(plan.input) as container, contextlib.ExitStack() as stack:
            suffix = plan.member_sink.suffixes[0] if plan.member_sink else None
            items = items_in(container, suffix, selection=plan.selection)
            is_retry = storage.exists(place.name) and place.stamp_at(place.name) == _as_incomplete(place).stamp
            if is_retry and container.keeps_member_order and not place.overwrite:
                items = with_earlier_results(items, stack.enter_context(open_container(place.name)))
            for number, pack in enumerate(_in_packs(items, one_by_one=plan.settings.is_heavy)):
                count += 1
                if result := self._kept_result(number, pack):
                    kept.update(item.status for item in result)
                else:
                    self.workspace.write_pack(f"waiting/{number}", list(map(vars, pack)))
                    to_do[number] = len(pack)
        if place.origin:
            place.origin.check_quickly()
        return Spooled(count, to_do, kept)

    def _kept_result(self, number: int, pack: list[Item]) -> list[Item] | None:
        """Return what an interrupted run made of a pack, unless a member failed and is to be tried again."""
        result = _as_items(self.workspace.find_pack(f"restored/{number}") if self.resumes else None)
        is_whole = [item.number for item in result if item.status != FAILED] == [item.number for item in pack]
        return result if is_whole else None

    def _restored(self, item: Item, runner: Runner, earlier: Item | None = None) -> Item:
        from .planning import restore_member

        if item.status != WAITING:
            return item
        settings = item.settings(self.plan.settings, self.plan.selection)
        return restore_member(item, settings, self.plan.member_sink, runner, earlier)

    def restore_pack(self, number: int, threads: int, fatal: Collection[int] = ()) -> Counter[str]:
        """Restore a pack, and count its items' statuses. Those at the indices in `fatal` would kill the worker."""
        runner = ThreadRunner(threads) if threads > 1 else Runner()
        former = self.workspace.find_pack(f"restored/{number}", FORMER_PACK_VERSION) if self.resumes else None
        earlier = {(item.number, item.name): item for item in _as_items(former) if item.status == RESTORED}
        results = [
            item.failed(WorkerDiedError())
            if index in fatal
            else self._restored(item, runner, earlier.get((item.number, item.name)))
            for index, item in enumerate(_as_items(self.workspace.read_pack(f"waiting/{number}")))
        ]
        self.workspace.write_pack(f"restored/{number}", list(map(vars, results)))
        return Counter(item.status for item in results)

    def try_item(self, number: int, index: int) -> None:
        """Restore one item and drop the result, to see whether a worker survives it."""
        self._restored(_as_items(self.workspace.read_pack(f"waiting/{number}"))[index], Runner())

    def _replacements(self, packs: int, tally: Tally) -> Iterator[Replacement]:
        """Yield the restored members of all packs, and add every item to `tally`."""
        for number in range(packs):
            for item in _as_items(self.workspace.read_pack(f"restored/{number}")):
                tally.add(item)
                if item.status == RESTORED:
                    yield Replacement(item.number, item.data, item.suffix)

    def write_container(self, packs: int, statuses: Counter[str]) -> Outcome:
        """Write the container with the results in so many packs, or copy it if there was nothing to restore."""
        plan, tally = self.plan, Tally()
        place = _as_incomplete(plan.place) if statuses[FAILED] else plan.place
        results, method = self._replacements(packs, tally), plan.settings.method_tag
        with reading(plan.input), open_container(plan.input) as container:
            before = after = container.size
            if statuses[RESTORED] or statuses[FAILED]:
                has_lists = statuses[CHECKSUMS] > 0
                lists = checksums.updated_lists(container, self._replacements(packs, Tally())) if has_lists else {}
                with place.open() as file:
                    replacements = heapq.merge(results, lists, key=lambda each: each.number)
                    notes = container.write(file, replacements, str(place.stamp))
                    after = storage.size_of(file)
                for replacement, name in lists.items():
                    tally.add(Item(replacement.number, name, CHECKSUMS, ("updated to fit the restored members",)))
                status, messages = tally.status, [*tally.findings(), tally.summary(before, after), *notes]
            else:
                list(results)  # there are none, but this fills the tally
                why = f"{tally.restored_share} restored" if tally.images else container.why_no_images()
                status, method = UNCHANGED if place.copy_input() else "already done", f"{COPY}, {method}"
                messages = [*tally.findings(), f"copied as it is: {why}"]
        if status == FAILED:
            messages[0] = f"{printable(plan.input)}: {messages[0]}"
        members = {each: tally.counts[each] for each in (RESTORED, UNCHANGED, FAILED)}
        totals = {"megapixels": round(tally.pixels / 1e6, 3), "bytes_before": before, "bytes_after": after}
        return Outcome(
            plan.input,
            place.name,
            status,
            tuple(messages),
            format=container.title,
            method=method,
            members=members | totals,
        )

    def remove_packs(self) -> None:
        if self.workspace.found_marker() == self.workspace.marker:
            self.workspace.discard()


class ContainerRun(ResumableRun[Outcome]):
    """Restores a container's images. With fewer packs than `threads`, each pack gets several."""

    def __init__(self, plan: ContainerPlan, progress: Progress, threads: int) -> None:
        self.plan, self.progress, self.threads = plan, progress, threads
        self.statuses: Counter[str] = Counter()  # of the items in the finished packs

    def open(self) -> None:
        workspace = self.lock_result(self.plan.place, is_store=False)
        self.tasks = ContainerTasks(self.plan, workspace, workspace.take_over(self.plan.place))

    def build(self) -> Rounds[None]:
        self.progress("images", 0, None)
        self.spooled = yield from call(ContainerTasks.spool, self.tasks)
        self.total = self.spooled.kept.total() + sum(self.spooled.to_do.values())
        self._count(self.spooled.kept)
        yield (task for number in self.spooled.to_do for task in as_tasks(self._restore_pack(number), self._count))

    def _restore_pack(self, number: int) -> Rounds[Counter[str]]:
        """Restore a pack. If its workers die, try each member by itself, so that one that kills them fails alone."""
        count, threads = self.spooled.to_do[number], max(1, self.threads // len(self.spooled.to_do))
        with contextlib.suppress(WorkerDiedError):
            return (yield from call(ContainerTasks.restore_pack, self.tasks, number, threads))
        fatal = {0} if count == 1 else set()

        def note_death(index: int, error: Exception) -> None:
            if not isinstance(error, WorkerDiedError):
                raise error
            fatal.add(index)

        yield [
            Task(ContainerTasks.try_item, (self.tasks, number, index), failed=partial(note_death, index))
            for index in range(count)
            if index not in fatal
        ]
        return (yield from call(ContainerTasks.restore_pack, self.tasks, number, threads, fatal))

    def _count(self, statuses: Counter[str]) -> None:
        self.statuses.update(statuses)
        self.progress("images", self.statuses.total(), self.total)

    def publish(self) -> Rounds[Outcome]:
        outcome = yield from call(ContainerTasks.write_container, self.tasks, self.spooled.packs, self.statuses)
        # The packs stay until now, since writing may have to be done twice.
        yield from call(ContainerTasks.remove_packs, self.tasks)
        if not (kept := self.spooled.kept.total()):
            return outcome
        messages = (*outcome.messages, f"kept {kept:,} members from an interrupted run")
        return dataclasses.replace(outcome, messages=messages)

    def is_worth_keeping(self) -> bool:
        return sum(1 for _ in storage.files_below(f"{self.tasks.workspace.folder}/restored")) > _FEW_PACKS

    def discard(self) -> None:
        self.tasks.workspace.discard()


def container_rounds(plan: ContainerPlan, runner: Runner, progress: Progress) -> Rounds[Outcome]:
    """Yield the tasks that restore a container on `runner`, and return its outcome."""
    return ContainerRun(plan, progress, runner.workers if runner.shares_memory else 1).rounds()
