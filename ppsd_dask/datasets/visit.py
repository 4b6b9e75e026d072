"""One input, from the first look at it to its outcome. Checking a finished one loads nothing heavy."""

import dataclasses
import math
import time
from typing import TYPE_CHECKING

from .. import containers, storage
from ..clusters.progress import Progress, no_progress
from ..clusters.runner import Runner
from ..engine.destination import FileDestination, Result
from ..errors import InputError, OutputError, printable, reading, writing
from ..picture import geo
from ..picture.limits import TooLargeForOneTask
from ..readers import is_dicom
from ..readers.sidecars import find_world_file, tells_the_same_place
from ..storage.origin import Origin
from ..storage.ownership import Role
from ..storage.stamp import Stamp
from ..writers import FOR_SLIDES, Sink, sink_for, sink_like
from .finding import naming, search
from .finding.jobs import Job
from .outcomes import COPIED, Outcome, failure
from .records.fingerprints import copy_state, input_state, job_state, watched_names
from .request import COPY, ContainerPlan, Request
from .reruns import Done, Names

if TYPE_CHECKING:
    from ..engine.plan import Plan

_PIXELS_PER_BYTE = 8  # of a container: about what its pictures hold


def for_type(job: Job, request: Request, head: bytes) -> tuple[Job, Sink]:
    """A picture's names and its sink, now that its first bytes tell its type."""
    own_type, sink, settings = sink_like(head), sink_for(job.output), request.settings
    if sink is None:
        raise OutputError(f"{printable(job.output)}: is a container's name, and {printable(job.input)} is a picture")
    if (
        job.keeps_type
        and job.output != job.own_name
        and (not head or is_dicom(head))
        and not storage.is_zarr(job.input)
    ):
        # We write no DICOM, and a copy would hold the patient's details.
        return dataclasses.replace(
            job, output=naming.stem_of(job.output) + FOR_SLIDES.suffixes[0], copy=None
        ), FOR_SLIDES
    if job.keeps_type and own_type and not naming.is_named_like_a_slide(job.input):
        if job.output != job.own_name:
            job = dataclasses.replace(job, output=job.own_name, former=job.output)
        if not (sink_for(job.output) and sink.suffixes[0].endswith(own_type.suffixes)):
            sink = own_type
    is_as_asked = settings.depth in (None, "native") and settings.quality is None and settings.region is None
    if is_dicom(head) or not (head and is_as_asked and (job.keeps_type or own_type == sink)):
        job = dataclasses.replace(job, copy=None)
    return job, sink


def _check_container_name(job: Job) -> None:
    """It stays what it is, so a name that the user chose must not say otherwise."""
    given, own = (containers.split_suffix(storage.split(each)[1])[1].lower() for each in (job.own_name, job.input))
    if job.output != job.own_name or given == own:
        return
    if sink_for(job.own_name) or containers.is_named_like_a_container(job.input):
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
        job, request = self.job, self.request
        with reading(job.input):
            why = job.found and (
                (request.copy_others and search.why_passed_over(job.input))
                or search.why_skipped(job.input, self.head, takes_containers=request.containers)
            )
        with writing(job.output):
            if not why:
                return self._plan_container(task_pixels) if self.is_container else self._plan_picture(task_pixels)
            # A slide's label must not follow the restored slide, which holds no patient's details.
            if request.copy_others and not (
                storage.is_folder(job.input) or (request.containers and is_dicom(self.head))
            ):
                return self._copy_along(why)
        return self.marked(Outcome(job.input, None, "skipped", (why,)))

    def _copy_along(self, why: str) -> Outcome:
        if tells_the_same_place(self.job.own_name, self.job.input):  # an earlier result brought its own world file
            return self._done(Done(self.job.own_name, COPY, self.job.own_name in self.job.recorded))
        place = self.names.for_copy(self.job.own_name)
        if isinstance(place, Done):
            return self._done(place._replace(method=COPY))
        if not place.copy_input():
            return self._done(Done(place.name, COPY, place.is_recorded_copy))
        return self.marked(Outcome(self.job.input, place.name, COPIED, (why,), method=COPY))

    def _plan_container(self, task_pixels: float) -> Outcome | ContainerPlan:
        job, settings, sink = self.job, self.request.settings, self.request.member_sink
        _check_container_name(job)
        if settings.region:
            raise InputError(f"{printable(job.input)}: is a container, and --region takes a window of one picture")
        job = dataclasses.replace(job, output=job.own_name, copy=None, former=None)
        self.names = dataclasses.replace(self.names, job=job, stamp_at=search.stamp_of)
        place = self.names.for_result(settings, terms=(sink.name if sink else "") + self.request.selection.terms)
        if isinstance(place, Done):
            return self._done(place)
        if task_pixels < math.inf:
            raise TooLargeForOneTask((storage.signature(job.input) or (2**30,))[0] * _PIXELS_PER_BYTE)
        return ContainerPlan(job.input, place, settings, sink, self.request.selection.within(job.path))

    def _world_role(self, job: Job) -> Role | None:
        if not (names := geo.world_file_names(job.output)):
            return Role.NONE
        own = self.request.copy_others and job.found and find_world_file(job.input)
        return None if own and storage.split(own)[1] == storage.split(names[0])[1] else job.role_of(names[0])

    def _plan_picture(self, task_pixels: float) -> "Outcome | Plan":
        (job, sink), settings, source = for_type(self.job, self.request, self.head), self.request.settings, None
        self.names = dataclasses.replace(self.names, job=job)
        if settings.below is not None:
            from ..engine.opening import is_spared, open_picture

            # The threshold only chooses. No result depends on it, so a wider choice redoes no picture.
            source = open_picture(job.input, settings, task_pixels)
            settings = dataclasses.replace(settings, below=-math.inf if is_spared(source) else None)
        if isinstance(copy := self.names.for_copy(job.copy) if job.copy else None, Done):
            return self._done(copy)
        if isinstance(place := self.names.for_result(settings, is_store=sink.is_store), Done):
            return self._done(place)
        from ..engine.opening import open_picture
        from ..engine.plan import make_plan

        self.stamp, world_role = place.stamp, self._world_role(job)
        to = FileDestination(
            place.name, sink, place.stamp, bool(copy), job.keeps_type, place=place, copy=copy, world_role=world_role
        )
        source = source or open_picture(job.input, settings, task_pixels)
        with reading(job.input):
            return make_plan(source, settings, to)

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


def restore_file(
    job: Job, request: Request, runner: Runner, progress: Progress = no_progress, task_pixels: float = math.inf
) -> Outcome:
    try:
        visit = Visit(job, request)
        if isinstance(plan := visit.prepare(task_pixels), Outcome):
            return plan
        if isinstance(plan, ContainerPlan):
            from .members import restore_container

            return visit.marked(restore_container(plan, runner, progress))
        from ..engine.execution import carry_out

        return visit.outcome(plan, carry_out(plan, runner, progress))
    except Exception as error:
        return failure(job.input, error)
