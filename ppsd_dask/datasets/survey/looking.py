"""What a worker does in a survey: it opens a picture, and makes the plan that a run would."""

import dataclasses
import hashlib
from collections.abc import Iterator, Set
from functools import partial
from typing import TYPE_CHECKING

from ... import containers, storage
from ...engine.destination import FileDestination, Place
from ...errors import DiskFullError, InputError, OutputError, SettingsError, printable, reading
from ...formats import DEFAULT, sniff
from ...storage import NamedBytes
from ...storage.stamp import Stamp
from ..finding import naming, search
from ..finding.jobs import Job
from ..members import items as sorting
from ..members.items import Item
from ..request import Request
from ..visit import for_type, is_copied_along, size_of_input, why_not_taken, why_unwritable
from .findings import Finding, Price, Question, Target, failed, row_of

if TYPE_CHECKING:
    from ...engine.inspection import Inspection, Prospect
    from ...engine.plan import Plan
    from ...picture.source import Source

_HASHED_UP_TO, _HASHED_FOR_A_REGION = 2**27, 2**20  # bytes


def _job_for(location: str, request: Request) -> Job:
    """Return the job that a run would have, with bare names for its results."""
    name, sink = storage.file_name(location.rstrip("/")), request.member_sink or DEFAULT
    output = naming.SameTypeNames(()).of(name, "") if request.keeps_type else naming.stem_of(name) + sink.suffixes[0]
    copy = name if request.keeps_type else output if sink.is_lossy else None
    return Job(
        location,
        output,
        name,
        copy=copy,
        keeps_type=request.keeps_type,
        has_default_type=not (request.member_sink or request.keeps_type),
    )


def destination_of(location: str, head: bytes, question: Question) -> FileDestination:
    """Like that of a run, but with no right to write."""
    request = question.request
    job, sink = for_type(_job_for(location, request), request, head)
    stamp = Stamp(method=request.settings.method_tag)
    place = Place(name=job.output, claim=OutputError("a survey writes no results"))
    return FileDestination(job.output, sink, stamp, bool(job.copy), job.keeps_type, place=place)


def inspect_file(
    location: str, head: bytes, question: Question, content: bytes | None = None, path: str = ""
) -> "Inspection":
    """`content` spares reading it again, and `path` is what patterns see of it."""
    from ...engine.inspection import Inspection
    from ...engine.opening import is_data, open_picture, spared
    from ...engine.plan import make_plan

    request, to = question.request, destination_of(location, head, question)
    settings = request.selection.settings_for(path, request.settings)
    why_copied = why_unwritable(_job_for(location, request), request, head)

    def plan_for(source: "Source") -> "Plan":
        if is_data(source) and head:
            return make_plan(source, settings, dataclasses.replace(to, may_copy=True))
        return make_plan(spared(source, location, why_copied) if why_copied else source, settings, to)

    with reading(location):
        size = size_of_input(location) if content is None else len(content)
    open_ = partial(open_picture, location if content is None else NamedBytes.of(content, location))
    return Inspection(open_, location, size, settings, plan_for)


def inspect_member(target: Target, item: Item, question: Question) -> "Inspection":
    from ...engine.inspection import Inspection
    from ...engine.opening import open_picture
    from ..members.planning import plan_member

    settings = item.settings(question.request.settings, question.request.selection.within(target.path))
    open_ = partial(open_picture, NamedBytes.of(item.data, item.name))
    planner = partial(plan_member, item, settings, question.request.member_sink)
    return Inspection(open_, item.name, len(item.data), settings, planner)


def _price(prospect: "Prospect") -> Price:
    from ...engine.inspection import RESTORE, in_seconds

    return Price(prospect.action == RESTORE, in_seconds(prospect.cost.seconds), prospect.cost.result_bytes)


def _finding(target: Target, inspection: "Inspection", digest: str | None, question: Question) -> Finding:
    facts = inspection.facts()
    try:
        prospect = inspection.prospect
        if_chosen = _price(inspection.if_chosen) if question.tries_thresholds else None
        if_spared = _price(inspection.if_spared) if question.tries_thresholds else None
    except (InputError, OutputError) as error:  # the run would fail on it too
        return failed(target, error, **facts)
    _, seconds, size = _price(prospect)
    messages = "; ".join(prospect.messages) or None
    row = row_of(target, **facts, action=prospect.action, seconds=seconds, result_bytes=size, messages=messages)
    return Finding(target, row, digest, if_chosen, if_spared)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def look_at_member(target: Target, item: Item, question: Question) -> list[Finding]:
    try:
        return [_finding(target, inspect_member(target, item, question), _digest(item.data), question)]
    except InputError as error:
        if item.may_be_no_picture:
            return [Finding(target, other_bytes=len(item.data))]
        return [failed(target, error, bytes=len(item.data))]


def members_of(
    target: Target, question: Question, only: Set[int] | None = None
) -> Iterator[tuple[Target, Item] | Finding]:
    """The pictures with their bytes, and whatever else is found on the way."""
    sink, location, in_pictures = question.request.member_sink, target.location, 0
    selection = question.request.selection.within(target.path)
    try:
        if question.request.settings.region:
            raise InputError(f"{printable(location)}: is a container, and --region takes a window of one picture")
        with reading(location), containers.open_container(location) as container:
            for item in sorting.items_in(container, sink.suffixes[0] if sink else None, only=only, selection=selection):
                member = target._replace(member=item.name, number=item.number)
                if item.status == sorting.WAITING:
                    in_pictures += len(item.data)
                    yield member, item
                elif item.status == sorting.FAILED:
                    yield failed(member, item.messages[0])
            if only is None:
                yield Finding(target, other_bytes=max(0, container.size - in_pictures))
    except InputError as error:
        yield failed(target, error)


def look_at_container(target: Target, question: Question, only: Set[int] | None = None) -> list[Finding]:
    findings = []
    for each in members_of(target, question, only):
        findings += [each] if isinstance(each, Finding) else look_at_member(*each, question)
    return findings


def _job_of(target: Target, request: Request) -> Job:
    return dataclasses.replace(_job_for(target.location, request), found=target.is_found, path=target.path)


def why_skipped(target: Target, head: bytes, question: Question) -> str | None:
    return why_not_taken(_job_of(target, question.request), question.request, head)


def is_container(target: Target, question: Question) -> bool:
    """One that the survey takes. Whatever cannot be read is none, and fails in its turn."""
    try:
        with reading(target.location):
            head = search.head_if_a_file(target.location)
            return containers.is_container(target.location, head) and not why_skipped(target, head, question)
    except InputError:
        return False


def _skipped(target: Target, head: bytes, why: str, question: Question) -> Finding:
    request = question.request
    is_copied = head and is_copied_along(_job_of(target, request), request, head, why)
    return Finding(target, other_bytes=size_of_input(target.location) or 0 if is_copied else 0, why_skipped=why)


def look_at(target: Target, question: Question) -> list[Finding]:
    location, size = target.location, None
    try:
        with reading(location):
            head = search.head_if_a_file(location)
            if why := why_skipped(target, head, question):
                return [_skipped(target, head, why, question)]
            if containers.is_container(location, head):
                return look_at_container(target, question)
            size, digest, content = size_of_input(location), None, None
            if head and size and size <= (_HASHED_FOR_A_REGION if question.request.settings.region else _HASHED_UP_TO):
                digest = _digest(content := storage.read_bytes(location))
            if not storage.is_url(location) or sniff(location).may_be_streamed:
                content = None
        return [_finding(target, inspect_file(location, head, question, content, target.path), digest, question)]
    except (DiskFullError, SettingsError):
        raise
    except Exception as error:
        return [failed(target, error, bytes=size)]
