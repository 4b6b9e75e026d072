"""What became of each file, and of a whole run."""

import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..errors import printable

STATUSES = ("restored", "unchanged", "already done", "skipped", "failed")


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
    marks: dict[str, str] = field(default_factory=dict, repr=False)  # for the record; see `Ledger`

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "marks"}

    @property
    def cause(self) -> str:
        """Of a failure, without the input's name."""
        return self.messages[0].removeprefix(f"{printable(self.input)}: ")


@dataclass
class Summary:
    """Of a run over files.

    Attributes
    ----------
    counts : how many inputs have each status: restored, unchanged, already done, skipped or failed
    failed : the cause, for each input that failed
    outdated : how many of those already done could be redone by a newer method
    """

    counts: Counter[str] = field(default_factory=Counter)
    failed: dict[str, str] = field(default_factory=dict)
    outdated: int = 0
    megapixels: float = 0.0
    seconds: float = 0.0
    file_seconds: float = 0.0
    is_single: bool = field(default=False, repr=False)  # one file was named
    _started: float = field(default_factory=time.perf_counter, repr=False)

    def add(self, outcome: Outcome, is_outdated: bool) -> None:
        self.counts[outcome.status] += 1
        self.outdated += is_outdated
        self.megapixels += (outcome.width or 0) * (outcome.height or 0) / 1e6
        self.file_seconds += outcome.seconds
        self.seconds = time.perf_counter() - self._started
        if outcome.status == "failed":
            self.failed[outcome.input] = sys.intern(outcome.cause)

    def as_json(self) -> dict[str, Any]:
        totals = {name: round(getattr(self, name), 3) for name in ("megapixels", "seconds", "file_seconds")}
        return {status.replace(" ", "_"): self.counts[status] for status in STATUSES} | totals
