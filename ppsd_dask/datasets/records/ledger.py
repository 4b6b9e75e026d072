"""What the record knows of earlier runs: which files are finished, and which unstamped ones ppsd made."""

import dataclasses
import itertools
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from ... import storage
from ...picture import geo
from ...storage.ownership import InputFiles, Role
from ...storage.urls import identity
from ..finding.jobs import Job
from ..finding.search import NEEDS_FLAG
from ..outcomes import Outcome
from ..request import Request
from .fingerprints import copy_state, input_state, job_state, watched_names
from .record import Line

_SKIPPED = "skipped"


class Ledger:
    """A line's `seen` is a hash of its job's state, and its `copied` one of a copy that carries no stamp."""

    def __init__(self, lines: Iterable[Line], request: Request, inputs: InputFiles) -> None:
        self.request, self.inputs = request, inputs
        self.methods: dict[int, str | None] = {}  # or why it was skipped
        self.copies: set[str] = set()
        self.owners: dict[int, int] = {}  # hashes of each result's name and its input's
        for line in lines:
            if (seen := line.get("seen")) and not request.overwrite:
                skipped = NEEDS_FLAG if NEEDS_FLAG in line["messages"] else _SKIPPED
                method = skipped if line["status"] == "skipped" else line["method"]
                self.methods[int(seen, 16)] = method and sys.intern(method)
            if copied := line.get("copied"):
                self.copies.add(copied)
            if request.may_redo and line.get("output"):
                self.owners[hash(line["output"])] = hash(line["input"])

    def _finished(self, job: Job) -> Outcome | None:
        """Without opening a file."""
        state = job_state(job, input_state(job.input), self.request) if self.methods else None
        if not state or (key := int(state, 16)) not in self.methods:
            return None
        if (method := self.methods[key]) in (_SKIPPED, NEEDS_FLAG):
            return Outcome(job.input, None, "skipped", () if method == _SKIPPED else (NEEDS_FLAG,))
        if self.request.update and (self.request.is_outdated(method) or (job.former and storage.exists(job.former))):
            return None
        *others, last = watched_names(job, self.request)
        return Outcome(job.input, next(filter(storage.exists, others), last), "already done", method=method)

    def annotated(self, job: Job) -> Job:
        """With what only the driver knows of the job's names."""
        names = watched_names(job, self.request)
        recorded = [each for each in names if self.copies and copy_state(each) in self.copies]
        if self.request.may_redo:  # only then can any other name be replaced or removed
            names += filter(None, [job.own_name, job.as_tiff, job.former, *geo.world_file_names(job.output)[:1]])
            if job.former and self.owners.get(hash(identity(job.former))) == hash(identity(job.input)):
                recorded.append(job.former)
        roles = [(each, role) for each in names if (role := self.inputs.role_of(each)) is not Role.NONE]
        return dataclasses.replace(job, recorded=tuple(recorded), roles=tuple(roles)) if recorded or roles else job

    def _look_up(self, job: Job) -> Job | Outcome:
        try:
            return self._finished(job) or self.annotated(job)
        except OSError:
            return self.annotated(job)

    def sift(self, jobs: Iterable[Job]) -> Iterator[Job | Outcome]:
        """A job that is known to be done comes as its outcome."""
        stream = iter(jobs)
        with ThreadPoolExecutor(storage.remote.AT_ONCE) as pool:
            while some := list(itertools.islice(stream, 256)):
                is_remote = storage.is_url(some[0].input) or storage.is_url(some[0].output)
                yield from (pool.map if is_remote and self.methods else map)(self._look_up, some)
