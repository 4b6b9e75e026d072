"""What became of a container's members, in a few lines however many they are."""

import re
from collections import Counter
from dataclasses import dataclass, field

from ...errors import printable
from .sorting import CHECKSUMS, FAILED, NESTED, RESTORED, UNCHANGED, Item

_MOST_FINDINGS = 20
_MOST_NAMES = {NESTED: 100, UNCHANGED: 3, RESTORED: 3, CHECKSUMS: 3}


@dataclass
class _Finding:
    text: str  # as its first member had it
    names: list[str] = field(default_factory=list)
    count: int = 0

    def __str__(self) -> str:
        more = self.count - len(self.names)
        return f"{', '.join(self.names)}{f' and {more:,} more' if more else ''}: {self.text}"


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.pixels = self.untold = 0
        self.failures: list[str] = []
        self.by_kind: dict[str, _Finding] = {}

    def add(self, item: Item) -> None:
        self.counts[item.status] += 1
        self.pixels += item.pixels
        if item.status == FAILED:
            self.failures.append(f"{item.messages[0]}; it is copied as it is")
            return
        for text in item.messages:
            kind = re.sub(r"\b\d[\d.,]*", "", text)
            if (
                kind not in self.by_kind
                and len(self.by_kind) >= _MOST_FINDINGS
                and item.status in (RESTORED, UNCHANGED)
            ):
                self.untold += 1
                continue
            finding = self.by_kind.setdefault(kind, _Finding(text))
            finding.count += 1
            if len(finding.names) < _MOST_NAMES[item.status]:
                finding.names.append(printable(item.name))

    @property
    def status(self) -> str:
        return next((each for each in (FAILED, RESTORED) if self.counts[each]), UNCHANGED)

    @property
    def images(self) -> int:
        return sum(self.counts[each] for each in (RESTORED, UNCHANGED, FAILED))

    @property
    def restored_share(self) -> str:
        return f"{self.counts[RESTORED]:,} of {self.images:,} pictures"

    def findings(self) -> list[str]:
        """Return a line for each failure, and then one for each message that members have."""
        untold = [f"and {self.untold:,} more findings"] if self.untold else []
        return [*self.failures, *map(str, self.by_kind.values()), *untold]

    def summary(self, before: int, after: int) -> str:
        """Return the last line, for a container whose size went from `before` to `after`."""
        change = after / before - 1
        how = f"{'grew' if change > 0 else 'shrank'} by {abs(change):.0%}" if abs(change) > 0.005 else "hardly changed"
        return f"{self.restored_share} restored; it {how}, from {before:,} to {after:,} bytes"
