"""What workers do for a container. Its bytes go from storage to storage, and each step is safe to take twice."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ... import storage
from ...clusters.runner import Runner, ThreadRunner
from ...clusters.tasks import WorkerDiedError
from ...containers import Replacement, open_container
from ...engine.staging.workspace import Workspace
from ...errors import printable, reading
from ..outcomes import Outcome
from ..request import ContainerPlan
from . import packs
from .sorting import FAILED, RESTORED, UNCHANGED, WAITING, Item, items_in
from .tally import Tally


@dataclass(frozen=True)
class Blueprint:
    plan: ContainerPlan
    space: Workspace
    resumes: bool


class Spooled(NamedTuple):
    packs: int
    to_do: dict[int, int]  # the number of items in each pack that has no result yet
    kept: int  # items in the others


def _has_result(work: Blueprint, number: int, pack: packs.Pack) -> bool:
    result = packs.find(work.space, f"restored/{number}") if work.resumes else None
    return [item.number for item in result or ()] == [item.number for item in pack]


def spool(work: Blueprint) -> Spooled:
    """Read the container once, so that no other task has to find its way through a compressed stream."""
    plan, count, to_do, kept = work.plan, 0, {}, 0
    with reading(plan.input), open_container(plan.input) as container:
        items = items_in(container, plan.member_sink.suffixes[0] if plan.member_sink else None)
        for number, pack in enumerate(packs.packed(items, one_by_one=plan.settings.is_heavy)):
            count += 1
            if _has_result(work, number, pack):
                kept += len(pack)
            else:
                packs.write(work.space, f"waiting/{number}", pack)
                to_do[number] = len(pack)
    if plan.place.origin:
        plan.place.origin.check_quickly()
    return Spooled(count, to_do, kept)


def _restored(work: Blueprint, item: Item, runner: Runner) -> Item:
    from .planning import restore_member

    return restore_member(item, work.plan.settings, work.plan.member_sink, runner) if item.status == WAITING else item


def restore_pack(work: Blueprint, number: int, threads: int, fatal: Collection[int] = ()) -> None:
    """The items at the places in `fatal` are known to kill their worker."""
    runner = ThreadRunner(threads) if threads > 1 else Runner()
    results = [
        item.failed(WorkerDiedError()) if place in fatal else _restored(work, item, runner)
        for place, item in enumerate(packs.read(work.space, f"waiting/{number}"))
    ]
    packs.write(work.space, f"restored/{number}", results)


def try_item(work: Blueprint, number: int, place: int) -> None:
    """Only to see whether a worker survives it."""
    _restored(work, packs.read(work.space, f"waiting/{number}")[place], Runner())


def publish(work: Blueprint, count: int) -> Outcome:
    plan, tally = work.plan, Tally()

    def replacements() -> Iterator[Replacement]:
        for number in range(count):
            for item in packs.read(work.space, f"restored/{number}"):
                tally.add(item)
                if item.status == RESTORED:
                    yield Replacement(item.number, item.data, item.suffix)

    with reading(plan.input), open_container(plan.input) as container:
        before = container.size
        with plan.place.open() as file:
            notes = container.write(file, replacements(), str(plan.place.stamp))
            after = storage.size_of(file)
    first, *others = *tally.messages(before, after), *notes
    members = {status: tally.counts[status] for status in (RESTORED, UNCHANGED, FAILED)}
    return Outcome(
        plan.input,
        plan.place.name,
        tally.status,
        (f"{printable(plan.input)}: {first}" if tally.status == FAILED else first, *others),
        format=container.title,
        method=plan.settings.method_tag,
        members=members | {"megapixels": round(tally.pixels / 1e6, 3), "bytes_before": before, "bytes_after": after},
    )


def clear(space: Workspace) -> None:
    if space.found_marker() == space.marker:
        space.discard()
