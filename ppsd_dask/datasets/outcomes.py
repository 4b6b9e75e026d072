"""What became of each file, and of a whole run."""

import dataclasses
import math
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..engine.settings import Settings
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
from ..storage.urls import identity
from .search import NEEDS_FLAG

STATUSES = ("restored", "unchanged", "already done", "skipped", "failed")
COPIED = "copied"  # a further status, of what --copy-others takes along
COPY = "copy"  # stands before the method of a run that left a file as it was
INCOMPLETE = ", incomplete"  # follows the method of a container in which some members failed
EARLIER = ", earlier release"  # follows the method of a result that today's rules for datasets would not give


def is_outdated(method: str | None, settings: Settings) -> bool:
    """Return True if these settings now stand for another method. Version 1 named none, and had no networks."""
    if method is None:
        return settings.method == "auto"
    return method != COPY and method.removeprefix(f"{COPY}, ") != settings.method_tag


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def in_bytes(count: float) -> str:
    """Return a size in words.

    >>> in_bytes(812), in_bytes(999_900), in_bytes(2.5e12)
    ('812 bytes', '1 MB', '2.5 TB')
    """
    rounded = float(f"{count:.3g}")
    power = min(int(math.log10(max(rounded, 1))) // 3, 5)
    return f"{rounded / 1000**power:g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def statuses_in(counts: Counter[str]) -> tuple[str, ...]:
    return (*STATUSES, COPIED) if counts[COPIED] else STATUSES


@dataclass(frozen=True)
class Outcome:
    """What became of one input."""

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
        """Why it failed, without the input's name."""
        return self.messages[0].removeprefix(f"{printable(self.input)}: ")


def failure_line(name: str, error: Exception) -> str:
    """Return the one line that tells of an input's fault."""
    if isinstance(error, InputError | OutputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{printable(name)}: not enough memory"
    kind = "" if isinstance(error, PpsdError | OSError | UnreadableError) else f"{type(error).__name__}: "
    return f"{printable(name)}: {kind}{reason(error)}"


def failure(name: str, error: Exception) -> Outcome:
    """Return a fault as the input's outcome. Raise it if the other inputs cannot go on either."""
    if isinstance(error, DiskFullError | SchedulerLostError):
        raise error
    return Outcome(name, None, "failed", (failure_line(name, error),))


@dataclass
class Summary:
    """What became of a run's inputs, as `restore_files` returns it.

    Attributes
    ----------
    counts : collections.Counter
        How many inputs have each status: restored, unchanged, already done, skipped, failed or copied.
    failed : dict
        The cause, for each input that failed.
    outdated : int
        How many of the results that were done already a newer method could redo.
    megapixels : float
        The size of all images that this run wrote.
    seconds, file_seconds : float
        The time that the run took, and the sum of its files' own times.
    containers_skipped : int
        How many containers and DICOM files a search passed over.
    bytes_before, bytes_after : int
        The size of the inputs for which this run wrote something, and of what it wrote.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> ppsd.restore_files("photos", "restored").counts  # doctest: +SKIP
    Counter({'restored': 4})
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
