"""One file from input to output. Checking a finished file loads nothing heavy."""

import contextlib
import dataclasses
import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .. import storage
from ..clusters.progress import Progress, no_progress
from ..clusters.runner import Runner
from ..engine.destination import Destination, Written, check_replaceable
from ..engine.settings import Settings
from ..engine.staging.workspace import clear_leftovers
from ..errors import (
    DiskFullError,
    InputError,
    OutputError,
    PpsdError,
    SchedulerLostError,
    printable,
    reading,
    reason,
    writing,
)
from ..picture.limits import TooLargeForOneTask
from ..readers import is_picture, known_refusal
from ..storage.stamp import Stamp, read_stamp
from .fingerprints import copy_state, fingerprint, input_state, job_state, stamp_for
from .inputs import Job
from .outcomes import Outcome
from .search import is_named_like_a_picture

if TYPE_CHECKING:
    from ..picture.source import Info

EARLIER_RESULT, NO_PICTURE = "an earlier result", "not a picture"
_COPY = "copy"  # in place of a method


@dataclass(frozen=True)
class Request:
    settings: Settings
    overwrite: bool = False
    update: bool = False
    keep_times: bool = False

    @property
    def terms(self) -> str:
        return f"{self.settings.digest().hexdigest()} {self.keep_times}"

    def is_outdated(self, method: str | None) -> bool:
        """Version 1 named no method, and had no networks."""
        if method is None:
            return self.settings.method == "auto"
        return method.removeprefix(f"{_COPY}, ") != self.settings.method_tag


def _is_copy(location: str, original: str) -> bool:
    if not all(storage.exists(each) and not storage.is_folder(each) for each in (location, original)):
        return False
    with storage.open_binary(location) as one, storage.open_binary(original) as other:
        is_same = storage.size_of(one) == storage.size_of(other)
        while is_same and (block := one.read(2**22)):
            is_same = block == other.read(2**22)
        return is_same


def _why_skip(location: str) -> str | None:
    """For what a search turned up. A file that is named like a picture and is none counts as a failure."""
    before, mark, after = location.rpartition(".restored.")
    if read_stamp(location) or (mark and _is_copy(location, f"{before}.{after}")):
        return EARLIER_RESULT
    return None if is_named_like_a_picture(location) or is_picture(location) else known_refusal(location) or NO_PICTURE


def failure(job: Job, error: Exception) -> Outcome:
    """Whatever goes wrong with a file becomes its outcome, unless the others cannot go on either."""
    if isinstance(error, DiskFullError | SchedulerLostError | TooLargeForOneTask):
        raise error
    if isinstance(error, InputError | OutputError):
        return Outcome(job.input, None, "failed", (str(error),))
    cause = reason(error) if isinstance(error, PpsdError | OSError) else f"{type(error).__name__}: {reason(error)}"
    cause = "not enough memory" if isinstance(error, MemoryError) else cause
    return Outcome(job.input, None, "failed", (f"{printable(job.input)}: {cause}",))


@dataclass(frozen=True)
class Visit:
    """A job from the moment at which its input was first looked at."""

    job: Job
    request: Request
    state: tuple[Any, ...] | None
    started: float

    @classmethod
    def begin(cls, job: Job, request: Request) -> "Visit":
        with reading(job.input):
            return cls(job, request, input_state(job.input), time.time())

    def _destination(self, earlier: Stamp | None) -> Destination:
        job, request, settings = self.job, self.request, self.request.settings
        with reading(job.input):
            stamp, former = stamp_for(job.input, settings), None
            # What version 1 called auto is the classic method.
            may_be_old = earlier.method is None if earlier else storage.exists(f"{job.output}.partial")
            if settings.method == "classic" and may_be_old:
                former = fingerprint(job.input, dataclasses.replace(settings, method="auto"))
        copy = job.copy if settings.depth in (None, "native") and settings.quality is None else None
        return Destination(job.output, stamp, request.overwrite or request.update, job.input, copy, former)

    def _protect_inputs(self, location: str, is_ours: bool) -> None:
        guard = self.job.guard
        if guard == "input" or (guard == "folder" and not is_ours) or storage.would_replace(location, self.job.input):
            raise storage.refuse_to_replace_input(location)

    def decide(self) -> Outcome | Destination:
        """The outcome, if there is nothing to do."""
        job, request = self.job, self.request
        with reading(job.input):
            if job.found and (why := _why_skip(job.input)):
                return self._marked(Outcome(job.input, None, "skipped", (why,)))
        with writing(job.output):
            places = [each for each in dict.fromkeys([job.output, job.copy]) if each and storage.exists(each)]
            earlier = read_stamp(job.output) if job.output in places else None
            to = self._destination(earlier)
            for place in places:
                is_copy = place == job.copy and _is_copy(place, job.input)
                is_ours = is_copy or (place == job.copy and job.has_copied) or bool(place == job.output and earlier)
                self._protect_inputs(place, is_ours)
                if request.overwrite:
                    pass
                elif is_copy and to.copy and not request.update:
                    return self._done(place, f"{_COPY}, {to.stamp.method}")
                elif place == job.output and earlier and to.has_made(earlier):
                    if not (request.update and request.is_outdated(earlier.method)):
                        clear_leftovers(place, earlier)
                        return self._done(place, earlier.method)
                elif is_ours and not request.update:
                    raise OutputError(
                        f"{printable(place)}: already exists, from another input or other settings; "
                        "use --update or --overwrite"
                    )
                check_replaceable(place, request.overwrite or is_ours)
        return to

    def _marked(self, outcome: Outcome) -> Outcome:
        job, marks = self.job, {}
        if outcome.output and self.request.keep_times:
            with writing(outcome.output):
                if not storage.copy_times(job.input, outcome.output):
                    outcome = dataclasses.replace(outcome, messages=(*outcome.messages, "remote files keep no times"))
        if seen := job_state(job, self.state, self.request.terms):
            marks["seen"] = seen
        if outcome.output and (outcome.method or "").startswith(_COPY):
            marks["copied"] = copy_state(outcome.output)
        return dataclasses.replace(outcome, marks=marks, seconds=round(time.time() - self.started, 4))

    def _done(self, location: str, method: str | None) -> Outcome:
        return self._marked(Outcome(self.job.input, location, "already done", method=method))

    def outcome(self, written: Written, info: "Info") -> Outcome:
        job, (height, width) = self.job, info.upright_shape
        if job.copy not in (None, job.output):  # of a result and a copy, only the newer stays
            with contextlib.suppress(OSError):
                storage.remove(job.output if written.location == job.copy else str(job.copy))
        status, method = "unchanged" if written.is_unchanged else "restored", written.method
        method = method or f"{_COPY}, {self.request.settings.method_tag}"
        facts = info.format, width, height, written.coding, method
        return self._marked(Outcome(job.input, written.location, status, written.messages, 0.0, *facts))


def restore_file(
    job: Job, request: Request, runner: Runner, progress: Progress = no_progress, task_pixels: float = math.inf
) -> Outcome:
    try:
        visit = Visit.begin(job, request)
        if isinstance(to := visit.decide(), Outcome):
            return to
        from ..engine.opening import open_picture
        from ..engine.pictures import restore_to_file

        source = open_picture(job.input, request.settings, task_pixels)
        return visit.outcome(restore_to_file(source, to, request.settings, runner, progress), source.info)
    except Exception as error:
        return failure(job, error)
