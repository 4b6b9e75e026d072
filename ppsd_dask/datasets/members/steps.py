"""What workers do for a container. Its bytes go from storage to storage, and each step is safe to take twice."""

import contextlib
import dataclasses
import heapq
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ... import storage
from ...clusters.runner import Runner, ThreadRunner
from ...clusters.tasks import WorkerDiedError
from ...containers import Replacement, checksums, open_container
from ...engine.destination import Place
from ...engine.staging.workspace import Workspace
from ...errors import printable, reading
from ..outcomes import Outcome
from ..request import COPY, INCOMPLETE, ContainerPlan
from . import packs
from .sorting import CHECKSUMS, FAILED, RESTORED, UNCHANGED, WAITING, Item, items_in, with_earlier_results
from .tally import Tally


@dataclass(frozen=True)
class Blueprint:
    plan: ContainerPlan
    space: Workspace
    resumes: bool


class Spooled(NamedTuple):
    packs: int
    to_do: dict[int, int]  # the number of items in each pack that has no result yet
    kept: Counter[str]  # the statuses of the items in the others


def _kept_result(work: Blueprint, number: int, pack: packs.Pack) -> packs.Pack | None:
    """Return what an interrupted run made of a pack, unless a member failed and is to be tried again."""
    result = (packs.find(work.space, f"restored/{number}") if work.resumes else None) or []
    is_whole = [item.number for item in result if item.status != FAILED] == [item.number for item in pack]
    return result if is_whole else None


def _as_incomplete(place: Place) -> Place:
    """Return the place with the stamp of a result in which members failed, which no rerun calls done."""
    return dataclasses.replace(
        place, stamp=dataclasses.replace(place.stamp, method=f"{place.stamp.method}{INCOMPLETE}")
    )


def spool(work: Blueprint) -> Spooled:
    """Read the container once into packs, so that no other task has to find its way through a compressed stream."""
    plan, place, count, to_do, kept = work.plan, work.plan.place, 0, {}, Counter[str]()
    with reading(plan.input), open_container(plan.input) as container, contextlib.ExitStack() as stack:
        suffix = plan.member_sink.suffixes[0] if plan.member_sink else None
        items = items_in(container, suffix, selection=plan.selection)
        is_retry = storage.exists(place.name) and place.stamp_at(place.name) == _as_incomplete(place).stamp
        if is_retry and container.keeps_member_order and not place.overwrite:
            items = with_earlier_results(items, stack.enter_context(open_container(place.name)))
        for number, pack in enumerate(packs.packed(items, one_by_one=plan.settings.is_heavy)):
            count += 1
            if result := _kept_result(work, number, pack):
                kept.update(item.status for item in result)
            else:
                packs.write(work.space, f"waiting/{number}", pack)
                to_do[number] = len(pack)
    if place.origin:
        place.origin.check_quickly()
    return Spooled(count, to_do, kept)


def _restored(work: Blueprint, item: Item, runner: Runner, earlier: Item | None = None) -> Item:
    from .planning import restore_member

    if item.status != WAITING:
        return item
    settings = item.settings(work.plan.settings, work.plan.selection)
    return restore_member(item, settings, work.plan.member_sink, runner, earlier)


def restore_pack(work: Blueprint, number: int, threads: int, fatal: Collection[int] = ()) -> Counter[str]:
    """Restore a pack, and count its items' statuses. Those at the places in `fatal` are known to kill their worker."""
    runner = ThreadRunner(threads) if threads > 1 else Runner()
    # Version 1 restored masks and dropped payloads, so its results count only member by member.
    former = packs.find(work.space, f"restored/{number}", version=1) if work.resumes else None
    earlier = {(item.number, item.name): item for item in former or () if item.status == RESTORED}
    results = [
        item.failed(WorkerDiedError())
        if place in fatal
        else _restored(work, item, runner, earlier.get((item.number, item.name)))
        for place, item in enumerate(packs.read(work.space, f"waiting/{number}"))
    ]
    packs.write(work.space, f"restored/{number}", results)
    return Counter(item.status for item in results)


def try_item(work: Blueprint, number: int, place: int) -> None:
    """Restore one item and drop the result, to see whether a worker survives it."""
    _restored(work, packs.read(work.space, f"waiting/{number}")[place], Runner())


def _results(work: Blueprint, count: int, tally: Tally) -> Iterator[Replacement]:
    """Yield the restored members of all packs, and add every item to `tally`."""
    for number in range(count):
        for item in packs.read(work.space, f"restored/{number}"):
            tally.add(item)
            if item.status == RESTORED:
                yield Replacement(item.number, item.data, item.suffix)


def publish(work: Blueprint, count: int, statuses: Counter[str]) -> Outcome:
    """Write the container with the results in `count` packs, or copy it if there was nothing to restore."""
    plan, tally = work.plan, Tally()
    place = _as_incomplete(plan.place) if statuses[FAILED] else plan.place
    results, method = _results(work, count, tally), plan.settings.method_tag
    with reading(plan.input), open_container(plan.input) as container:
        before = after = container.size
        if statuses[RESTORED] or statuses[FAILED]:
            lists = checksums.updated_lists(container, _results(work, count, Tally())) if statuses[CHECKSUMS] else {}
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
    return Outcome(
        plan.input,
        place.name,
        status,
        tuple(messages),
        format=container.title,
        method=method,
        members=members | {"megapixels": round(tally.pixels / 1e6, 3), "bytes_before": before, "bytes_after": after},
    )


def clear(space: Workspace) -> None:
    if space.found_marker() == space.marker:
        space.discard()
