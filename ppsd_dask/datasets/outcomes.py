"""What became of each file, and of a whole run."""

import dataclasses
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..errors import (
    DiskFullError,
    InputError,
    OutputError,
    PpsdError,
    SchedulerLostError,
    UnreadableError,
    printable,
    reason,
    without_secrets,
)
from ..picture.limits import TooLargeForOneTask
from ..storage.urls import identity
from .finding.search import NEEDS_FLAG

STATUSES = ("restored", "unchanged", "already done", "skipped", "failed")
COPIED = "copied"  # a further status, of what --copy-others takes along


def statuses_in(counts: Counter[str]) -> tuple[str, ...]:
    return (*STATUSES, COPIED) if counts[COPIED] else STATUSES


@dataclass(frozen=True)
class Outcome:
    input: str
    output: str | None
    status: str
    messages: tuple[str, ...] = ()
    seconds: float = 0.0
    format: str | None = None
    width: int | None = None
    height: int | None = None
    coding: dict[str, Any] = field(default_factory=dict)
    method: str | None = None  # as in the result's stamp
    members: dict[str, Any] = field(default_factory=dict)  # of a container: counts by status, and `megapixels`
    marks: dict[str, str] = field(default_factory=dict, repr=False)  # for the record; see `Ledger`
    sizes: tuple[int, int] = field(default=(0, 0), repr=False)  # bytes of the input, and of what this run wrote for it

    def as_json(self) -> dict[str, Any]:
        hidden = ("marks", "sizes") if self.members else ("marks", "sizes", "members")
        return {name: value for name, value in vars(self).items() if name not in hidden}

    def public(self) -> "Outcome":
        """Return the outcome as it may be shown or stored: without its URLs' passwords and queries."""
        output, messages = self.output and identity(self.output), tuple(map(without_secrets, self.messages))
        return dataclasses.replace(self, input=identity(self.input), output=output, messages=messages)

    @property
    def cause(self) -> str:
        """Of a failure, without the input's name."""
        return self.messages[0].removeprefix(f"{printable(self.input)}: ")


def failure_line(name: str, error: Exception) -> str:
    if isinstance(error, InputError | OutputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{printable(name)}: not enough memory"
    kind = "" if isinstance(error, PpsdError | OSError | UnreadableError) else f"{type(error).__name__}: "
    return f"{printable(name)}: {kind}{reason(error)}"


def failure(name: str, error: Exception) -> Outcome:
    """Whatever goes wrong with a file becomes its outcome, unless the others cannot go on either."""
    if isinstance(error, DiskFullError | SchedulerLostError | TooLargeForOneTask):
        raise error
    return Outcome(name, None, "failed", (failure_line(name, error),))


@dataclass
class Summary:
    """Of a run over files.

    Attributes
    ----------
    counts : how many inputs have each status: restored, unchanged, already done, skipped, failed or copied
    failed : the cause, for each input that failed
    outdated : how many of those already done could be redone by a newer method
    containers_skipped : how many containers and DICOM files a search passed over
    bytes_before, bytes_after : the sizes of the inputs for which this run wrote something, and of what it wrote
    """

    counts: Counter[str] = field(default_factory=Counter)
    failed: dict[str, str] = field(default_factory=dict)
    outdated: int = 0
    megapixels: float = 0.0
    seconds: float = 0.0
    file_seconds: float = 0.0
    is_single: bool = field(default=False, repr=False)  # one file was named
    containers_skipped: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    _started: float = field(default_factory=time.perf_counter, repr=False)

    def add(self, outcome: Outcome, is_outdated: bool) -> None:
        self.counts[outcome.status] += 1
        self.outdated += is_outdated
        self.megapixels += (outcome.width or 0) * (outcome.height or 0) / 1e6 + outcome.members.get("megapixels", 0)
        self.containers_skipped += NEEDS_FLAG in outcome.messages
        self.bytes_before += outcome.sizes[0]
        self.bytes_after += outcome.sizes[1]
        self.file_seconds += outcome.seconds
        self.seconds = time.perf_counter() - self._started
        if outcome.status == "failed":
            self.failed[outcome.input] = sys.intern(outcome.cause)

    def as_json(self) -> dict[str, Any]:
        totals = {name: round(getattr(self, name), 3) for name in ("megapixels", "seconds", "file_seconds")}
        counts = {status.replace(" ", "_"): self.counts[status] for status in statuses_in(self.counts)}
        return {**counts, **totals, "bytes": {"before": self.bytes_before, "after": self.bytes_after}}
