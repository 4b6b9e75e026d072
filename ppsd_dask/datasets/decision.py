"""What happens to one input: it is skipped, copied or written.

`decide` changes no file, and loads nothing heavy for an input that is finished.
"""

import contextlib
import dataclasses
import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from .. import containers, storage
from ..engine.destination import FileDestination, Place, Result
from ..engine.resumable import clear_leftovers
from ..engine.settings import Settings
from ..errors import InputError, OutputError, PpsdError, printable, reading, writing
from ..formats import DEFAULT, DICOM, FOR_SLIDES, Format, SniffedFile, read_stamp, sink_for, sink_like
from ..formats.sidecars import find_world_file, tells_the_same_place, world_file_names
from ..picture.limits import TooLargeForOneTask
from ..storage.ownership import InputChangedError, Role, remove_if_ours
from ..storage.stamp import Stamp
from . import search
from .indexes import INDEX, Mirrored, Rebuilder, StaleIndexError, rebuild
from .jobs import Job, is_named_like_a_slide
from .outcomes import COPIED, COPY, Outcome, failure
from .reruns import Done, JobFiles, copy_state, job_state, watched_names
from .selection import LEFT_OUT

if TYPE_CHECKING:
    from ..engine.plan import Plan
    from ..picture.source import Source
    from .members import ContainerPlan

_PIXELS_PER_BYTE = 8  # of a container: about what its images hold


@dataclass(frozen=True)
class Decision:
    """What all decisions share: the job as it was listed, and its files under the names that were chosen."""

    job: Job
    files: JobFiles

    def recorded(self, outcome: Outcome, *, is_ours: bool = True) -> Outcome:
        """Apply --keep-times, and return the outcome with its sizes, its time and its marks for the record."""
        job, output, state, marks = self.job, outcome.output, self.files.input_state, {}
        if output and is_ours and job.settings.keep_times:
            with writing(output):
                if not storage.copy_times(job.input, output):
                    outcome = dataclasses.replace(outcome, messages=(*outcome.messages, "remote files keep no times"))
        is_watched = output in (None, *watched_names(job)) and outcome.status != "failed"
        if is_watched and (seen := job_state(job, state)):
            marks["seen"] = seen
        if output and is_ours and (outcome.method or "").startswith(COPY):
            marks["copied"] = copy_state(output)
        if output and outcome.status != "already done":
            with contextlib.suppress(OSError):
                before = state[0][0] if state else storage.total_size(job.input)
                if before:
                    outcome = dataclasses.replace(outcome, sizes=(before, storage.total_size(output) or 0))
        return dataclasses.replace(outcome, marks=marks, seconds=round(time.time() - self.files.started, 4))

    def already_done(self, done: Done) -> Outcome:
        """Tidy up around a finished result, and return its outcome."""
        if done.stamp:
            clear_leftovers(done.location, done.stamp, is_store=storage.is_zarr(done.location))
        if self.job.settings.may_redo and done.method != COPY:
            self.files.remove_superseded(done.location, self.files.stamp_at(done.location))
        outcome = Outcome(self.job.input, done.location, "already done", method=done.method)
        return self.recorded(outcome, is_ours=done.is_ours)

    def copied(self, place: Place, why: str, *, is_new: bool) -> Outcome:
        """Return the outcome of a file that --copy-others takes along."""
        if not is_new:
            return self.already_done(Done(place.name, COPY, place.is_recorded_copy))
        return self.recorded(Outcome(self.job.input, place.name, COPIED, (why,), method=COPY))


@dataclass(frozen=True)
class Skip(Decision):
    """Nothing is written: the input is not taken, for the reason given, or it is done already."""

    why: str | Done

    def carry_out(self) -> Outcome:
        if isinstance(self.why, str):
            return self.recorded(Outcome(self.job.input, None, "skipped", (self.why,)))
        with writing(self.why.location):
            return self.already_done(self.why)


@dataclass(frozen=True)
class Copy(Decision):
    """The input is not taken, and --copy-others puts it into the output as it is."""

    place: Place
    why: str

    def carry_out(self) -> Outcome:
        with writing(self.place.name):
            if (is_new := self.place.copy_input()) and self.why == LEFT_OUT:
                self.files.remove_superseded(self.place.name, None)
            return self.copied(self.place, self.why, is_new=is_new)


@dataclass(frozen=True)
class Write(Decision):
    """An image is open, and its result may be written."""

    source: "Source"
    settings: Settings  # the job's, with what was decided about this image
    to: FileDestination
    why_unwritable: str | None

    def plan_for(self, source: "Source") -> "Plan":
        from ..engine.opening import spared
        from ..engine.plan import make_plan

        with reading(self.job.input):
            return make_plan(
                spared(source, self.why_unwritable) if self.why_unwritable else source, self.settings, self.to
            )

    @cached_property
    def plan(self) -> "Plan":
        return self.plan_for(self.source)

    def outcome(self, result: Result) -> Outcome:
        """Remove what the published result supersedes, and return its outcome."""
        assert result.location
        method = result.method or f"{COPY}, {self.job.settings.method_tag}"
        if result.was_there:
            return self.already_done(Done(result.location, method, result.location in self.job.recorded))
        self.files.remove_superseded(result.location, self.to.stamp)
        status, (height, width) = "unchanged" if result.is_unchanged else "restored", self.plan.info.upright_shape
        facts = self.plan.info.format, width, height, result.coding, method
        return self.recorded(Outcome(self.job.input, result.location, status, result.messages, 0.0, *facts))


@dataclass(frozen=True)
class WriteContainer(Decision):
    """A container may be written again, with its images restored."""

    plan: "ContainerPlan"


@dataclass(frozen=True)
class Split:
    """There is something to write, but too much for one task."""

    pixels: int


def decide(
    job: Job, task_pixels: float = math.inf, sniffed: SniffedFile | None = None
) -> Skip | Copy | Write | WriteContainer | Split:
    """Return what happens to an input. Raise an InputError if it is unreadable, or an OutputError if its name is taken.

    With a finite `task_pixels`, a larger image or a container is not opened, and comes back as a `Split`.
    """
    with reading(job.input):
        files = JobFiles.of(job)  # before it is read, so that any later change shows
        sniffed = sniffed or search.sniff_input(job.input, keeps_content=True)
        why = _why_not_taken(job, sniffed)
    with writing(job.output):
        if why:
            return _decide_other(files, sniffed, why)
        if search.is_container(sniffed):
            return _decide_container(files, task_pixels)
        try:
            return _decide_image(files, sniffed, task_pixels)
        except TooLargeForOneTask as error:  # a reader stops at the header, before it spends memory
            return Split(error.args[0])


def _why_not_taken(job: Job, sniffed: SniffedFile) -> str | None:
    """Return why a file is not opened as an image or a container."""
    selection, why = job.selection, None
    if job.found and selection.copy_others:
        is_in_a_store = ".zarr/" in job.path.lower()
        why = search.why_passed_over(job.input) or (search.NO_IMAGE if is_in_a_store else None)
    if job.found and not why:
        why = search.why_skipped(sniffed, takes_containers=selection.containers)
    elif selection.copy_others and not (why or sniffed.is_readable):  # a shell's `*` names labels and indexes too
        why = search.why_skipped(sniffed, takes_containers=True)
    if why in (None, search.NEEDS_FLAG) and selection.leaves_out(job.path):
        is_opened = search.is_container(sniffed) and not selection.excludes(job.path)
        return why if is_opened else LEFT_OUT
    return why


def _decide_other(files: JobFiles, sniffed: SniffedFile, why: str) -> Skip | Copy:
    job = files.job
    # A slide's label must not follow the converted slide, which holds no patient's details.
    is_label = job.selection.containers and sniffed.format == DICOM and not (job.settings.keeps_type or why == LEFT_OUT)
    # An index waits until the files that it describes are finished.
    if not job.selection.copy_others or why == INDEX or is_label or storage.is_folder(job.input):
        return Skip(job, files, why)
    if not job.is_dry_run and tells_the_same_place(job.own_name, job.input):  # a result brought its own world file
        return Skip(job, files, Done(job.own_name, COPY, job.own_name in job.recorded))
    place = files.for_copy(job.own_name, is_certain=True)
    return Skip(job, files, place._replace(method=COPY)) if isinstance(place, Done) else Copy(job, files, place, why)


def _is_renamed(job: Job) -> bool:
    """Return True if -o names the result, with another extension than the input's."""
    own, given = (containers.split_suffix(storage.file_name(each))[1].lower() for each in (job.input, job.own_name))
    return job.output == job.own_name and own != given


def _decide_container(files: JobFiles, task_pixels: float) -> Skip | WriteContainer | Split:
    job, settings, selection = files.job, files.job.settings, files.job.selection
    if _is_renamed(job) and (sink_for(job.own_name) or containers.is_named_like_a_container(job.path)):
        raise OutputError(f"{printable(job.own_name)}: {printable(job.input)} is a container, and keeps its type")
    if settings.region:
        raise InputError(f"{printable(job.input)}: is a container, and --region takes a window of one image")
    named = dataclasses.replace(job, output=job.own_name, copy=job.own_name, former=None)
    files = dataclasses.replace(files, job=named, stamp_at=search.stamp_of)
    if isinstance(copy := files.for_copy(job.own_name), Done):
        return Skip(job, files, copy)
    terms = (settings.sink.name if settings.sink else "") + selection.terms
    if isinstance(place := files.for_result(settings, terms=terms, rules=" dataset" * selection.copy_others), Done):
        return Skip(job, files, place)
    if task_pixels < math.inf:
        return Split((storage.signature(job.input) or (2**30,))[0] * _PIXELS_PER_BYTE)
    from .members import ContainerPlan

    plan = ContainerPlan(job.input, place, settings, settings.sink, selection.within(job.path))
    return WriteContainer(job, files, plan)


def _may_keep_bytes(job: Job) -> bool:
    """Return True if the input's own bytes would give what the flags ask for, in their own type."""
    settings = job.settings
    has_depth = settings.depth in (None, "native") or job.selection.copy_others
    return has_depth and settings.region is None and (settings.keeps_type or settings.quality is None)


def _why_unwritable(job: Job, sniffed: SniffedFile) -> str | None:
    """Return why --format same can only copy this image."""
    if not (job.settings.keeps_type and sniffed.head and _may_keep_bytes(job)) or _is_renamed(job):
        return None
    is_writable = sink_like(sniffed.head) and not (
        sniffed.format == DICOM or is_named_like_a_slide(storage.file_name(job.input))
    )
    return None if is_writable else "ppsd does not write its type; --format png or tiff restores it"


def _choose_type(job: Job, sniffed: SniffedFile, *, is_copied: bool) -> tuple[Job, Format]:
    """Return the job under the names that suit its input's real type, and the type of its result."""
    head, is_dicom = sniffed.head, sniffed.format == DICOM
    own_type, sink, keeps_type = sink_like(head), sink_for(job.output), job.settings.keeps_type
    if sink is None:
        raise OutputError(f"{printable(job.output)}: is a container's name, and {printable(job.input)} is an image")
    if job.has_default_type and sniffed.needs_tiff():
        if not (job.settings.may_redo or job.is_dry_run) and read_stamp(job.output):
            return job, DEFAULT  # an earlier PNG stands until an update
        return dataclasses.replace(job, output=job.as_tiff, former=job.output), FOR_SLIDES
    if keeps_type and job.output != job.own_name and is_dicom:
        return dataclasses.replace(job, output=job.as_tiff, copy=job.copy if is_copied else None), FOR_SLIDES
    if is_copied:
        return job, sink
    if keeps_type and own_type and not is_named_like_a_slide(storage.file_name(job.input)):
        if job.output != job.own_name:
            job = dataclasses.replace(job, output=job.own_name, former=job.output)
        if not (sink_for(job.output) and sink.suffixes[0].endswith(own_type.suffixes)):
            sink = own_type
    if is_dicom or not (head and _may_keep_bytes(job) and (keeps_type or own_type == sink)):
        job = dataclasses.replace(job, copy=None)
    return job, sink


def _world_file_role(job: Job, result: str) -> Role | None:
    """Return what the name of a result's world file is to the inputs, or None if another job copies that file."""
    if not (names := world_file_names(result)):
        return Role.NONE
    own = job.selection.copy_others and job.found and find_world_file(job.input)
    return None if own and storage.split(own)[1] == storage.split(names[0])[1] else job.role_of(names[0])


def _open(sniffed: SniffedFile, settings: Settings, task_pixels: float) -> "Source":
    from ..engine.opening import open_picture

    return open_picture(sniffed, settings, task_pixels)


def _decide_image(files: JobFiles, sniffed: SniffedFile, task_pixels: float) -> Skip | Write:
    listed, why_unwritable = files.job, _why_unwritable(files.job, sniffed)
    job, sink = _choose_type(listed, sniffed, is_copied=bool(why_unwritable))
    settings, source, is_kept = job.selection.settings_for(job.path, job.settings), None, False
    if settings.below is not None or settings.lossless_is_data:  # then only its pixels tell what its result is
        from ..engine.opening import is_data, is_spared

        source = _open(sniffed, settings, task_pixels)
        if is_kept := is_data(source) and bool(sniffed.head):
            job, why_unwritable = dataclasses.replace(job, copy=job.own_name), None
        # The threshold only chooses. No result depends on it, so a wider choice redoes no image.
        settings = dataclasses.replace(settings, below=-math.inf if is_spared(source) else None)
    files = dataclasses.replace(files, job=job)
    if isinstance(copy := files.for_copy(job.copy) if job.copy else None, Done):
        return Skip(listed, files, copy)
    rules = " data" if is_kept else " same grid" if settings.keeps_type else ""
    if isinstance(place := files.for_result(settings, sniffed.content, is_store=sink.is_store, rules=rules), Done):
        return Skip(listed, files, place)
    world_role = _world_file_role(job, job.own_name if why_unwritable or is_kept else job.output)
    to = FileDestination(
        place.name, sink, place.stamp, bool(copy), settings.keeps_type, place=place, copy=copy, world_role=world_role
    )
    return Write(listed, files, source or _open(sniffed, settings, task_pixels), settings, to, why_unwritable)


def failed(job: Job, error: Exception) -> Outcome:
    """Return a fault as the job's outcome. --copy-others copies an unreadable input, so that its labels still hold."""
    outcome = failure(job.input, error)
    if not (job.selection.copy_others and isinstance(error, InputError)):
        return outcome
    with contextlib.suppress(PpsdError, OSError):
        files = JobFiles.of(job)
        place = files.place(job.own_name, Stamp())
        is_free = place.is_recorded_copy or not storage.exists(place.name)
        if is_free and not isinstance(error, InputChangedError) and search.sniff_input(job.input).head:
            place.copy_input()
            messages = (f"{outcome.messages[0]}; it is copied as it is",)
            outcome = dataclasses.replace(outcome, output=place.name, messages=messages, method=COPY)
            return Decision(job, files).recorded(outcome)
    return outcome


def write_index(job: Job, rebuilder: Rebuilder) -> Outcome:
    """Write an index that is true of the finished output, or leave it out and say why."""
    with reading(job.input):
        files, is_shard = JobFiles.of(job), bool(job.selection.shard)
    try:
        if is_shard and job.settings.may_redo:
            raise StaleIndexError("other shards may yet replace its files")
        data = rebuild(Mirrored(job.input, job.own_name, job.path.count("/")), rebuilder)
    except StaleIndexError as cause:
        remove_if_ours(job.own_name, lambda location: location in job.recorded, files.role_of(job.own_name))
        if storage.exists(job.own_name):
            raise OutputError(f"{printable(job.own_name)}: is a stale index, as {cause}; remove it") from None
        advice = "; run it without --shard once all shards are done" if is_shard else ""
        return Outcome(job.input, None, "skipped", (f"this index would be stale, as {cause}{advice}",))
    place = files.place(job.own_name, Stamp())
    if data is None:
        is_new = place.copy_input()
    elif is_new := not (storage.signature(place.name) and storage.read_bytes(place.name) == data):
        with place.open(is_copy=True) as file:
            file.write(data)
    why = search.NO_IMAGE if data is None else "the index is rebuilt for the restored files"
    outcome = Decision(job, files).copied(place, why, is_new=is_new)
    outcome.marks.pop("seen", None)  # its files may change while it does not
    return outcome
