"""What a survey is asked, and what it finds out about each picture."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...errors import printable
from ...storage.urls import identity
from ..outcomes import failure_line
from ..request import Request

FAILED = "failed"
COLUMNS = {
    "input": str,
    "estimated_psnr": float,
    "action": str,
    "seconds": float,
    "result_bytes": int,
    "format": str,
    "width": int,
    "height": int,
    "channels": int,
    "bits": int,
    "planes": int,
    "bytes": int,
    "coding": str,
    "quality": int,
    "past": str,
    "duplicate_of": str,
    "container": str,
    "member": str,
    "messages": str,
    "error": str,
}

Row = dict[str, Any]


@dataclass(frozen=True)
class Question:
    request: Request  # its `member_sink` is the type that --format names
    tries_thresholds: bool = False  # each picture is priced both restored and spared


class Target(NamedTuple):
    """An input, or one member of it."""

    name: str
    location: str  # differs for a pipe
    is_found: bool = False
    member: str | None = None
    number: int = -1  # of that member
    path: str = ""  # of the file, below the root

    @property
    def title(self) -> str:
        return identity(self.name) if self.member is None else f"{identity(self.name)}/{self.member}"


class Price(NamedTuple):
    is_restored: bool
    seconds: float
    result_bytes: int


@dataclass(frozen=True)
class Finding:
    target: Target
    row: Row | None = None  # None for what is no picture
    digest: str | None = None  # of its bytes
    if_chosen: Price | None = None
    if_spared: Price | None = None
    other_bytes: int = 0  # that a run would copy beside the pictures
    why_skipped: str | None = None


def row_of(target: Target, **values: Any) -> Row:
    """Where there is no estimate it is NaN, so that comparing it is false and no error."""
    row = dict.fromkeys(COLUMNS) | values | {"input": target.title}
    if target.member is not None:
        row |= {"container": identity(target.name), "member": target.member}
    return row | {"estimated_psnr": math.nan} if row["estimated_psnr"] is None else row


def failed(target: Target, fault: Exception | str, **facts: Any) -> Finding:
    name = target.location if target.member is None else target.member
    line = fault if isinstance(fault, str) else failure_line(name, fault)
    return Finding(target, row_of(target, **facts, action=FAILED, error=line.removeprefix(f"{printable(name)}: ")))
