"""What a worker does in a survey: it opens a picture, and makes the plan that a run would."""

import hashlib
from collections.abc import Iterator, Set
from functools import partial
from typing import TYPE_CHECKING

from ... import containers, storage
from ...engine.destination import FileDestination, Place
from ...errors import DiskFullError, InputError, OutputError, SettingsError, printable, reading
from ...readers import is_dicom, may_be_streamed
from ...storage import NamedBytes, remote
from ...storage.stamp import Stamp
from ...writers import DEFAULT
from ..finding import naming, search
from ..finding.jobs import Job
from ..members import sorting
from ..members.sorting import Item
from ..visit import for_type
from .findings import Finding, Price, Question, Target, failed, row_of

if TYPE_CHECKING:
    from ...engine.inspection import Inspection, Prospect

_HASHED_UP_TO, _HASHED_FOR_A_REGION = 2**27, 2**20  # bytes


def destination_of(location: str, head: bytes, question: Question) -> FileDestination:
    """Like that of a run, but with no right to write."""
    request, name = question.request, storage.split(location.rstrip("/"))[1]
    sink = request.member_sink or DEFAULT
    output = naming.SameTypeNames(()).of(name, "") if question.keeps_type else naming.stem_of(name) + sink.suffixes[0]
    copy = name if question.keeps_type else output if sink.is_lossy else None
    job, sink = for_type(Job(location, output, name, copy=copy, keeps_type=question.keeps_type), request, head)
    stamp = Stamp(method=request.settings.method_tag)
    place = Place(name=job.output, claim=OutputError("a survey writes no results"))
    return FileDestination(job.output, sink, stamp, bool(job.copy), job.keeps_type, place=place)


def size_of_input(location: str) -> int | None:
    if signature := storage.signature(location):
        return signature[0]
    if storage.is_zarr(location) or storage.is_folder(location):
        return None if remote.is_web(location) else sum(size for _, size in storage.files_below(location))
    with storage.open_binary(location) as file:
        return storage.size_of(file)


def inspect_file(location: str, head: bytes, question: Question, content: bytes | None = None) -> "Inspection":
    """`content` spares reading it again."""
    from ...engine.inspection import Inspection
    from ...engine.opening import open_picture
    from ...engine.plan import make_plan

    settings, to = question.request.settings, destination_of(location, head, question)
    with reading(location):
        size = size_of_input(location) if content is None else len(content)
    open_ = partial(open_picture, location if content is None else NamedBytes.of(content, location))
    return Inspection(open_, location, size, settings, partial(make_plan, settings=settings, to=to))


def inspect_member(item: Item, question: Question) -> "Inspection":
    from ...engine.inspection import Inspection
    from ...engine.opening import open_picture
    from ..members.planning import plan_member

    settings, open_ = question.request.settings, partial(open_picture, NamedBytes.of(item.data, item.name))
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
        return [_finding(target, inspect_member(item, question), _digest(item.data), question)]
    except InputError as error:
        if item.may_be_no_picture:
            return [Finding(target, other_bytes=len(item.data))]
        return [failed(target, error, bytes=len(item.data))]


def members_of(
    target: Target, question: Question, only: Set[int] | None = None
) -> Iterator[tuple[Target, Item] | Finding]:
    """The pictures with their bytes, and whatever else is found on the way."""
    sink, location, in_pictures = question.request.member_sink, target.location, 0
    try:
        if question.request.settings.region:
            raise InputError(f"{printable(location)}: is a container, and --region takes a window of one picture")
        with reading(location), containers.open_container(location) as container:
            for item in sorting.items_in(container, sink.suffixes[0] if sink else None, only=only):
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


def why_skipped(target: Target, head: bytes, question: Question) -> str | None:
    takes_containers = question.request.containers
    return search.why_skipped(target.location, head, takes_containers=takes_containers) if target.is_found else None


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
    is_copied = request.copy_others and head and not (request.containers and is_dicom(head))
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
            if not storage.is_url(location) or may_be_streamed(location):
                content = None
        return [_finding(target, inspect_file(location, head, question, content), digest, question)]
    except (DiskFullError, SettingsError):
        raise
    except Exception as error:
        return [failed(target, error, bytes=size)]
