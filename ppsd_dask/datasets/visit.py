"""One input, from the first look at it to its outcome. Checking a finished one loads nothing heavy."""

import contextlib
import dataclasses
import math
import time
from typing import TYPE_CHECKING

from .. import containers, storage
from ..clusters import Progress, Rounds, Runner
from ..engine.destination import FileDestination, Result
from ..errors import InputError, OutputError, PpsdError, printable, reading, writing
from ..formats import DEFAULT, FOR_SLIDES, Format, is_dicom, needs_tiff, read_stamp, sink_for, sink_like, sniff
from ..formats.sidecars import find_world_file, tells_the_same_place
from ..picture import geo
from ..picture.limits import TooLargeForOneTask
from ..storage.origin import Origin
from ..storage.ownership import Role, remove_if_ours
from ..storage.stamp import Stamp
from .finding import naming, search
from .finding.jobs import Job
from .indexes import INDEX, Mirrored, Rebuilder, StaleIndexError, rebuild
from .outcomes import COPIED, Outcome, failure
from .records.fingerprints import copy_state, input_state, job_state, watched_names
from .request import COPY, ContainerPlan, Request
from .reruns import Done, Names
from .selection import LEFT_OUT

if TYPE_CHECKING:
    from ..engine.plan import Plan

    Opened = tuple["Visit", Outcome | Plan | ContainerPlan]

_PIXELS_PER_BYTE = 8  # of a container: about what its pictures hold


def _suffix(location: str) -> str:
    return containers.split_suffix(storage.file_name(location))[1].lower()


def _may_keep_bytes(job: Job, request: Request) -> bool:
    """Return True if the input's own bytes would give what the flags ask for, in their own type."""
    settings = request.settings
    has_depth = settings.depth in (None, "native") or request.copy_others
    return has_depth and settings.region is None and (job.keeps_type or settings.quality is None)


def why_unwritable(job: Job, request: Request, head: bytes) -> str | None:
    """Return why --format same can only copy this image: ppsd does not write its type."""
    is_renamed = job.output == job.own_name and _suffix(job.own_name) != _suffix(job.input)  # by -o
    if not (job.keeps_type and head and _may_keep_bytes(job, request)) or is_renamed:
        return None
    is_writable = sink_like(head) and not (is_dicom(head) or naming.is_named_like_a_slide(storage.file_name(job.input)))
    return None if is_writable else "ppsd does not write its type; another --format restores it"


def for_type(job: Job, request: Request, head: bytes) -> tuple[Job, Format]:
    """A picture's names and its sink, now that its first bytes tell its type."""
    own_type, sink = sink_like(head), sink_for(job.output)
    if sink is None:
        raise OutputError(f"{printable(job.output)}: is a container's name, and {printable(job.input)} is a picture")
    if job.has_default_type and needs_tiff(job.input, head):
        return dataclasses.replace(job, output=job.as_tiff, former=job.output), FOR_SLIDES
    is_copied = why_unwritable(job, request, head)
    if job.keeps_type and job.output != job.own_name and (is_dicom(head) or not (head or storage.is_zarr(job.input))):
        return dataclasses.replace(job, output=job.as_tiff, copy=job.copy if is_copied else None), FOR_SLIDES
    if is_copied:
        return job, sink
    if job.keeps_type and own_type and not naming.is_named_like_a_slide(storage.file_name(job.input)):
        if job.output != job.own_name:
            job = dataclasses.replace(job, output=job.own_name, former=job.output)
        if not (sink_for(job.output) and sink.suffixes[0].endswith(own_type.suffixes)):
            sink = own_type
    if is_dicom(head) or not (head and _may_keep_bytes(job, request) and (job.keeps_type or own_type == sink)):
        job = dataclasses.replace(job, copy=None)
    return job, sink


def why_not_taken(job: Job, request: Request, head: bytes) -> str | None:
    """Return why a file is skipped, or with --copy-others copied, without being opened as an image or container."""
    why = None
    if job.found and request.copy_others:
        is_in_a_store = ".zarr/" in job.path.lower()
        why = search.why_passed_over(job.input) or (search.NO_PICTURE if is_in_a_store else None)
    if job.found and not why:
        why = search.why_skipped(job.input, head, takes_containers=request.containers)
    elif request.copy_others and not (
        why or sniff(job.input).is_readable
    ):  # a shell's `*` names labels and indexes too
        why = search.why_skipped(job.input, head, takes_containers=True)
    if why in (None, search.NEEDS_FLAG) and (selection := request.selection).leaves_out(job.path):
        is_opened = containers.is_container(job.input, head) and not selection.excludes(job.path)
        return why if is_opened else LEFT_OUT
    return why


def is_copied_along(job: Job, request: Request, head: bytes, why: str) -> bool:
    """Return True if a file that is not taken goes into the output as it is."""
    # A slide's label must not follow the converted slide, which holds no patient's details.
    is_label = request.containers and is_dicom(head) and not (job.keeps_type or why == LEFT_OUT)
    return request.copy_others and not (is_label or storage.is_folder(job.input))


def size_of_input(location: str) -> int | None:
    if signature := storage.signature(location):
        return signature[0]
    if storage.is_zarr(location) or storage.is_folder(location):
        return None if storage.remote.is_web(location) else sum(size for _, size in storage.files_below(location))
    with storage.open_binary(location) as file:
        return storage.size_of(file)


def _check_container_name(job: Job) -> None:
    """It stays what it is, so a name that the user chose must not say otherwise."""
    if job.output != job.own_name or _suffix(job.own_name) == _suffix(job.input):
        return
    if sink_for(job.own_name) or containers.is_named_like_a_container(job.path):
        raise OutputError(f"{printable(job.own_name)}: {printable(job.input)} is a container, and keeps its type")


class Visit:
    """A job from the moment at which its input was first looked at."""

    def __init__(self, job: Job, request: Request) -> None:
        self.job, self.request, self.started = job, request, time.time()
        self.stamp: Stamp | None = None  # of the result that is to be made
        with reading(job.input):
            self.state, self.names = input_state(job.input), Names(job, request, Origin.of(job.input))
            self.head = search.head_if_a_file(job.input)
            self.is_container = containers.is_container(job.input, self.head)

    def prepare(self, task_pixels: float = math.inf) -> "Outcome | Plan | ContainerPlan":
        """What is to be done, or the outcome if that is nothing."""
        job = self.job
        with reading(job.input):
            why = why_not_taken(job, self.request, self.head)
        with writing(job.output):
            if not why:
                return self._plan_container(task_pixels) if self.is_container else self._plan_picture(task_pixels)
            if why != INDEX and is_copied_along(job, self.request, self.head, why):  # an index waits for its files
                return self._copy_along(why)
        return self.marked(Outcome(job.input, None, "skipped", (why,)))

    def _copy_along(self, why: str) -> Outcome:
        if tells_the_same_place(self.job.own_name, self.job.input):  # an earlier result brought its own world file
            return self._done(Done(self.job.own_name, COPY, self.job.own_name in self.job.recorded))
        place = self.names.for_copy(self.job.own_name, is_certain=True)
        if isinstance(place, Done):
            return self._done(place._replace(method=COPY))
        if not place.copy_input():
            return self._done(Done(place.name, COPY, place.is_recorded_copy))
        if why == LEFT_OUT:
            self.names.remove_superseded(place.name, None)
        return self.marked(Outcome(self.job.input, place.name, COPIED, (why,), method=COPY))

    def copy_failed(self, failed: Outcome) -> Outcome:
        """Copy an image that cannot be read, so that its labels still point at a file. It has failed all the same."""
        place = self.names.place(self.job.own_name, Stamp())
        if storage.exists(place.name) and not place.is_recorded_copy:
            return failed
        place.copy_input()
        messages = (f"{failed.messages[0]}; it is copied as it is",)
        return self.marked(dataclasses.replace(failed, output=place.name, messages=messages, method=COPY))

    def carry_index(self, rebuilder: Rebuilder, *, is_shard: bool) -> Outcome:
        """Write an index that is true of the finished output, or leave it out and say why."""
        job = self.job
        try:
            if is_shard and self.request.may_redo:
                raise StaleIndexError("other shards may yet replace its files")
            data = rebuild(Mirrored(job.input, job.own_name, job.path.count("/")), rebuilder)
        except StaleIndexError as cause:
            remove_if_ours(job.own_name, lambda location: location in job.recorded, self.names.role_of(job.own_name))
            if storage.exists(job.own_name):
                raise OutputError(f"{printable(job.own_name)}: is a stale index, as {cause}; remove it") from None
            advice = "; run it without --shard once all shards are done" if is_shard else ""
            return Outcome(job.input, None, "skipped", (f"this index would be stale, as {cause}{advice}",))
        place = self.names.place(job.own_name, Stamp())
        if data is None:
            is_new = place.copy_input()
        elif is_new := not (storage.signature(place.name) and storage.read_bytes(place.name) == data):
            with place.open(is_copy=True) as file:
                file.write(data)
        if is_new:
            why = search.NO_PICTURE if data is None else "the index is rebuilt for the restored files"
            outcome = self.marked(Outcome(job.input, place.name, COPIED, (why,), method=COPY))
        else:
            outcome = self._done(Done(place.name, COPY, place.is_recorded_copy))
        outcome.marks.pop("seen", None)  # its files may change while it does not
        return outcome

    def _plan_container(self, task_pixels: float) -> Outcome | ContainerPlan:
        job, settings, sink = self.job, self.request.settings, self.request.member_sink
        _check_container_name(job)
        if settings.region:
            raise InputError(f"{printable(job.input)}: is a container, and --region takes a window of one picture")
        job = dataclasses.replace(job, output=job.own_name, copy=job.own_name, former=None)
        self.names = dataclasses.replace(self.names, job=job, stamp_at=search.stamp_of)
        if isinstance(copy := self.names.for_copy(job.own_name), Done):
            return self._done(copy)
        place = self.names.for_result(
            settings,
            terms=(sink.name if sink else "") + self.request.selection.terms,
            rules=" dataset" if self.request.copy_others else "",
        )
        if isinstance(place, Done):
            return self._done(place)
        if task_pixels < math.inf:
            raise TooLargeForOneTask((storage.signature(job.input) or (2**30,))[0] * _PIXELS_PER_BYTE)
        return ContainerPlan(job.input, place, settings, sink, self.request.selection.within(job.path))

    def _world_role(self, job: Job, result: str) -> Role | None:
        if not (names := geo.world_file_names(result)):
            return Role.NONE
        own = self.request.copy_others and job.found and find_world_file(job.input)
        return None if own and storage.split(own)[1] == storage.split(names[0])[1] else job.role_of(names[0])

    def _plan_picture(self, task_pixels: float) -> "Outcome | Plan":
        request, source = self.request, None
        why_copied = why_unwritable(self.job, request, self.head)
        job, sink = for_type(self.job, request, self.head)
        if job.former == self.job.output and job.has_default_type and not request.may_redo and read_stamp(job.former):
            job, sink = self.job, DEFAULT  # an earlier PNG stands until an update
        settings = request.selection.settings_for(job.path, request.settings)
        is_kept = False
        if settings.below is not None or settings.lossless_is_data:
            from ..engine.opening import is_data, is_spared, open_picture

            source = open_picture(job.input, settings, task_pixels)
            if is_data(source) and self.head:
                job, is_kept, why_copied = dataclasses.replace(job, copy=job.own_name), True, None
            # The threshold only chooses. No result depends on it, so a wider choice redoes no picture.
            settings = dataclasses.replace(settings, below=-math.inf if is_spared(source) else None)
        self.names = dataclasses.replace(self.names, job=job)
        if isinstance(copy := self.names.for_copy(job.copy) if job.copy else None, Done):
            return self._done(copy)
        rules = " data" if is_kept else " same grid" if job.keeps_type else ""
        if isinstance(place := self.names.for_result(settings, is_store=sink.is_store, rules=rules), Done):
            return self._done(place)
        from ..engine.opening import open_picture, spared
        from ..engine.plan import make_plan

        self.stamp = place.stamp
        world_role = self._world_role(job, job.own_name if why_copied or is_kept else job.output)
        to = FileDestination(
            place.name, sink, place.stamp, bool(copy), job.keeps_type, place=place, copy=copy, world_role=world_role
        )
        source = source or open_picture(job.input, settings, task_pixels)
        with reading(job.input):
            return make_plan(spared(source, job.input, why_copied) if why_copied else source, settings, to)

    def marked(self, outcome: Outcome, *, is_ours: bool = True) -> Outcome:
        """With what the record needs in order to know it again."""
        job, output, marks = self.job, outcome.output, {}
        if output and is_ours and self.request.keep_times:
            with writing(output):
                if not storage.copy_times(job.input, output):
                    outcome = dataclasses.replace(outcome, messages=(*outcome.messages, "remote files keep no times"))
        is_watched = output in (None, *watched_names(job, self.request)) and outcome.status != "failed"
        if is_watched and (seen := job_state(job, self.state, self.request)):
            marks["seen"] = seen
        if output and is_ours and (outcome.method or "").startswith(COPY):
            marks["copied"] = copy_state(output)
        if output and outcome.status != "already done":
            with contextlib.suppress(OSError):
                before = self.state[0][0] if self.state else size_of_input(job.input)
                outcome = dataclasses.replace(outcome, sizes=(before, size_of_input(output) or 0) if before else (0, 0))
        return dataclasses.replace(outcome, marks=marks, seconds=round(time.time() - self.started, 4))

    def _done(self, done: Done) -> Outcome:
        if self.request.may_redo and done.method != COPY:
            self.names.remove_superseded(done.location, self.names.stamp_at(done.location))
        outcome = Outcome(self.job.input, done.location, "already done", method=done.method)
        return self.marked(outcome, is_ours=done.is_ours)

    def outcome(self, plan: "Plan", result: Result) -> Outcome:
        assert result.location
        method = result.method or f"{COPY}, {self.request.settings.method_tag}"
        if result.was_there:
            return self._done(Done(result.location, method, result.location in self.job.recorded))
        self.names.remove_superseded(result.location, self.stamp)
        status, (height, width) = "unchanged" if result.is_unchanged else "restored", plan.info.upright_shape
        facts = plan.info.format, width, height, result.coding, method
        return self.marked(Outcome(self.job.input, result.location, status, result.messages, 0.0, *facts))


def job_rounds(
    job: Job,
    request: Request,
    runner: Runner,
    progress: Progress,
    task_pixels: float = math.inf,
    opened: "Opened | None" = None,
) -> Rounds[Outcome]:
    """Yield the tasks of one job, and return its outcome. A worker may have `opened` it already."""
    visit = None
    try:
        visit = opened[0] if opened else Visit(job, request)
        if isinstance(plan := opened[1] if opened else visit.prepare(task_pixels), Outcome):
            return plan
        if isinstance(plan, ContainerPlan):
            from .members import container_rounds

            return visit.marked((yield from container_rounds(plan, runner, progress)))
        from ..engine.execution import execute

        return visit.outcome(plan, (yield from execute(plan, runner, progress)))
    except Exception as error:
        failed = failure(job.input, error)
        if visit and request.copy_others and isinstance(error, InputError) and visit.head and not visit.is_container:
            with contextlib.suppress(PpsdError, OSError):
                return visit.copy_failed(failed)
        return failed
