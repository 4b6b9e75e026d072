"""What the record knows of earlier runs, so that a rerun skips a finished file without opening it."""

import dataclasses
import itertools
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from .. import storage
from .files import Request
from .fingerprints import copy_state, input_state, job_state
from .inputs import Job
from .outcomes import Outcome
from .record import Line

_SKIPPED = "skipped"


class Ledger:
    """A line's `seen` is a hash of its job's state, and its `copied` one of a copy that carries no stamp."""

    def __init__(self, lines: Iterable[Line], request: Request) -> None:
        self.request, self.terms = request, request.terms
        self.methods: dict[int, str | None] = {}
        self.copies: set[str] = set()
        for line in () if request.overwrite else lines:
            if seen := line.get("seen"):
                method = _SKIPPED if line["status"] == "skipped" else line["method"]
                self.methods[int(seen, 16)] = method and sys.intern(method)
            if copied := line.get("copied"):
                self.copies.add(copied)

    def _look_up(self, job: Job) -> Job | Outcome:
        try:
            state = job_state(job, input_state(job.input), self.terms)
        except OSError:
            return job
        if state and (key := int(state, 16)) in self.methods:
            if (method := self.methods[key]) == _SKIPPED:
                return Outcome(job.input, None, "skipped")
            if not (self.request.update and self.request.is_outdated(method)):
                output = job.copy if job.copy and not storage.exists(job.output) else job.output
                return Outcome(job.input, output, "already done", method=method)
        is_copied = self.copies and job.copy and copy_state(job.copy) in self.copies
        return dataclasses.replace(job, has_copied=True) if is_copied else job

    def sift(self, jobs: Iterable[Job]) -> Iterator[Job | Outcome]:
        """A job that is known to be done comes as its outcome."""
        stream = iter(jobs)
        with ThreadPoolExecutor(storage.remote.AT_ONCE) as pool:
            while self.methods and (some := list(itertools.islice(stream, 256))):
                is_remote = storage.is_url(some[0].input) or storage.is_url(some[0].output)
                yield from (pool.map if is_remote else map)(self._look_up, some)
        yield from stream
