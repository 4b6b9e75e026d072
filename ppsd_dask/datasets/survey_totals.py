"""What a survey finds: a row for each image, their table, and their totals in numbers and in words."""

import bisect
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..storage.atomic import atomic_file
from ..storage.ownership import Claim, SideOutput
from ..storage.stamp import BLANK, is_intact
from ..storage.tables import csv_file
from .jobs import Job
from .outcomes import duration, in_bytes
from .search import NEEDS_FLAG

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
TABLE = SideOutput("table", (".csv", ".parquet", ".pq"), is_intact)
_SIGN = {b"ppsd": b"survey 2", b"ppsd seal": BLANK.encode()}
_ROW_GROUP = 20_000
_MOST_WORST, _MOST_FAILURES = 8, 100
_CONFIDENCE = 0.95
_COUNTS = ("pictures", "to_restore", "failed", "duplicates", "bytes", "result_bytes")
LOWEST, HIGHEST = 20, 46  # dB; a histogram's outer bars take all that lies beyond


class Price(NamedTuple):
    is_restored: bool
    seconds: float
    result_bytes: int


@dataclass(frozen=True)
class Finding:
    """What a survey predicts for an input, or for one of its members."""

    job: Job
    row: Row | None = None  # None for what is no image
    member: int | None = None  # its number
    digest: str | None = None  # of its bytes
    if_chosen: Price | None = None  # by --below
    if_spared: Price | None = None
    other_bytes: int = 0  # that a run would copy beside the images
    why_skipped: str | None = None


class Threshold(NamedTuple):
    """What a run with this --below, or without one, would do and cost."""

    below: int | None
    restored: int
    core_hours: float
    result_bytes: int


def _amounts(finding: Finding) -> dict[Hashable, float]:
    """Return what a finding adds to each sum. A key with a number is for estimates from that many dB to the next."""
    row, others = finding.row, finding.other_bytes
    amounts: dict[Hashable, float] = {"result_bytes": others, "other_bytes": others}
    if row is None:
        return amounts | {"containers_skipped": finding.why_skipped == NEEDS_FLAG}
    if row["action"] == FAILED:
        copied = (row["bytes"] or 0) if row["container"] else 0
        return {"failed": 1, "result_bytes": copied, "other_bytes": copied}
    level = math.inf if math.isnan(row["estimated_psnr"]) else math.floor(row["estimated_psnr"])
    if finding.if_chosen and finding.if_spared:
        for name, chosen, spared in zip(Price._fields, finding.if_chosen, finding.if_spared, strict=True):
            amounts |= {("spared", name): spared, (name, level): chosen - spared}
    return amounts | {
        "pictures": 1,
        ("pictures", level): 1,
        "to_restore": row["action"] == "restore",
        "duplicates": row["duplicate_of"] is not None,
        "megapixels": row["width"] * row["height"] * row["planes"] / 1e6,
        "bytes": row["bytes"] or 0,
        "core_hours": row["seconds"] / 3600,
        "result_bytes": row["result_bytes"],
    }


class Totals:
    """A survey's sums, in memory that does not grow. A sample stands for the `population` that it was drawn from."""

    def __init__(self) -> None:
        self._exact, self._drawn, self._squares = (defaultdict[Hashable, float](float) for _ in range(3))
        self.population = self.draws = self.rows = 0
        self.worst: list[Finding] = []
        self.failures: list[Finding] = []  # the first few

    def add(self, finding: Finding, *, is_drawn: bool = False) -> None:
        for key, amount in _amounts(finding).items():
            (self._drawn if is_drawn else self._exact)[key] += amount
            self._squares[key] += amount**2 if is_drawn else 0
        if (row := finding.row) is None:
            return
        self.rows += 1
        if row["action"] == FAILED and len(self.failures) < _MOST_FAILURES:
            self.failures.append(finding)
        if finding.if_chosen and finding.if_chosen.is_restored and not row["duplicate_of"]:
            bisect.insort(self.worst, finding, key=lambda each: (each.row or {})["estimated_psnr"])
            del self.worst[_MOST_WORST:]

    @property
    def is_sample(self) -> bool:
        return self.draws < self.population

    def __getitem__(self, key: Hashable) -> float:
        return self._exact.get(key, 0) + self._drawn.get(key, 0) * self.population / max(1, self.draws)

    def margin(self, key: Hashable) -> float | None:
        """Return half the 95% interval that sampling leaves, or None after a single draw."""
        if not self.is_sample:
            return 0.0
        if (count := self.draws) < 2:
            return None
        from scipy.special import stdtrit

        variance = max(0.0, self._squares[key] - self._drawn[key] ** 2 / count) / (count - 1)
        error = self.population * math.sqrt((1 - count / self.population) * variance / count)
        return float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * error)

    def by_level(self, name: str) -> dict[float, float]:
        """Return a sum for each whole dB that has any images. Those without an estimate are at infinity."""
        keys = (key for key in (*self._exact, *self._drawn) if isinstance(key, tuple) and key[0] == name)
        return {level: self[name, level] for level in sorted({key[1] for key in keys})}

    def threshold(self, below: int | None) -> Threshold:
        """Return the totals under a threshold. The survey must have priced thresholds."""
        restored, seconds, size = (
            self["spared", name]
            + sum(more for level, more in self.by_level(name).items() if not below or level < below)
            for name in Price._fields
        )
        return Threshold(below, round(restored), seconds / 3600, round(size + self["other_bytes"]))

    def as_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {name: round(self[name]) for name in _COUNTS}
        found |= {name: _short(self[name]) for name in ("megapixels", "core_hours")}
        levels = self.by_level("pictures").items()
        found["histogram"] = {str(level): round(count) for level, count in levels if math.isfinite(level)}
        if self.population:
            margins = {name: self.margin(name) for name in ("pictures", "to_restore", "core_hours", "result_bytes")}
            found["sampled"] = self.rows
            found["uncertainty"] = {name: margin and _short(margin) for name, margin in margins.items()}
        return found


def _short(value: float) -> float:
    return float(f"{value:.6g}")


def in_core_time(hours: float) -> str:
    return f"{hours:,.1f} core-hours" if hours >= 1 else f"{duration(3600 * hours)} on one core"


def _counted(count: float) -> str:
    return f"{count:,.0f}"


def _about(totals: Totals, key: str, show: Callable[[float], str]) -> str:
    margin, value = totals.margin(key), totals[key]
    return f"{show(value)} (+/- {margin / value:.0%})" if margin and value else show(value)


def summary_lines(totals: Totals) -> Iterator[tuple[str, str]]:
    """Yield the totals as labels and texts."""
    if totals.is_sample:
        yield "sample", f"{totals.rows:,} rows. The totals are for all inputs, with their 95% intervals"
    sizes = f"{totals['megapixels']:,.1f} megapixels in {in_bytes(totals['bytes'])}"
    yield "images", f"{_about(totals, 'pictures', _counted)}: {sizes}"
    yield "to restore", _about(totals, "to_restore", _counted)
    if totals["duplicates"]:
        yield "duplicates", ("at least about " if totals.is_sample else "") + _counted(totals["duplicates"])
    if totals["failed"]:
        yield "failed", _about(totals, "failed", _counted)
    yield "time", _about(totals, "core_hours", in_core_time)
    yield "results", _about(totals, "result_bytes", in_bytes)


def bars(totals: Totals, width: int) -> dict[str, float]:
    """Return the number of images in each range of `width` dB, from the first range that has any to the last."""
    counts, starts = totals.by_level("pictures"), range(LOWEST - width, HIGHEST + 1, width)
    unknown, sums = counts.pop(math.inf, 0), dict.fromkeys(starts, 0.0)
    for level, count in counts.items():
        sums[starts[min(max(0, int(level - starts[0]) // width), len(starts) - 1)]] += count
    used = [start for start in starts if sums[start]]
    names = {start: f"{start} to {start + width}" for start in starts}
    names |= {starts[0]: f"below {LOWEST}", starts[-1]: f"{starts[-1]} and up"}
    found = {names[start]: sums[start] for start in starts if used and used[0] <= start <= used[-1]}
    return found | ({"unknown": unknown} if unknown else {})


@contextlib.contextmanager
def _parquet_file(location: str, like: Sequence[str]) -> Iterator[Callable[[Row], None]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    schema = pa.schema([(name, types[kind]) for name, kind in COLUMNS.items()], _SIGN)
    waiting: list[Row] = []

    def flush() -> None:
        writer.write_table(pa.Table.from_pylist(waiting, schema))
        waiting.clear()

    def add(row: Row) -> None:
        if len(waiting) == _ROW_GROUP:
            flush()
        waiting.append(row)

    with atomic_file(location, like=like, stamp=BLANK) as file, pq.ParquetWriter(file, schema) as writer:
        yield add
        flush()


def _cell(value: Any) -> Any:
    """Return a value as a table holds it. Both formats are UTF-8, which not every name is."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    return None if isinstance(value, float) and math.isnan(value) else value


@contextlib.contextmanager
def table_file(to: Claim, like: Sequence[str]) -> Iterator[Callable[[Row], None]]:
    """Give a function that adds a row to a CSV or Parquet file, which is no more open than the folders `like`."""
    if to.location.lower().endswith(".csv"):
        table: Any = csv_file(to.location, list(COLUMNS), like=like, sealed=True)
    else:
        table = _parquet_file(to.location, like)
    with table as add:
        yield lambda row: add({name: _cell(value) for name, value in row.items()})
        to.check()
