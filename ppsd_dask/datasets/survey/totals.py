"""A survey's sums, in memory that does not grow with it."""

import bisect
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

from ..finding.search import NEEDS_FLAG
from .findings import FAILED, Finding, Price

_MOST_WORST, _MOST_FAILURES = 8, 100
_CONFIDENCE = 0.95
_COUNTS = ("pictures", "to_restore", "failed", "duplicates", "bytes", "result_bytes")


class Threshold(NamedTuple):
    """A run with `--below`, or without it."""

    below: int | None
    restored: int
    core_hours: float
    result_bytes: int


def _amounts(finding: Finding) -> dict[Hashable, float]:
    """What it adds to each sum. A key with a number is for the estimates from that many dB up to the next."""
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
    """For all the inputs. What was drawn as a sample stands for the `population` that it was drawn from."""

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
        """Half the 95% interval that sampling leaves. One draw tells none."""
        if not self.is_sample:
            return 0.0
        if (count := self.draws) < 2:
            return None
        from scipy.special import stdtrit

        variance = max(0.0, self._squares[key] - self._drawn[key] ** 2 / count) / (count - 1)
        error = self.population * math.sqrt((1 - count / self.population) * variance / count)
        return float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * error)

    def by_level(self, name: str) -> dict[float, float]:
        """A sum for each whole dB that has any pictures. Those without an estimate are at infinity."""
        keys = (key for key in (*self._exact, *self._drawn) if isinstance(key, tuple) and key[0] == name)
        return {level: self[name, level] for level in sorted({key[1] for key in keys})}

    def threshold(self, below: int | None) -> Threshold:
        """If the survey tried thresholds."""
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
