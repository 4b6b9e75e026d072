"""Which files of a run its report shows."""

import heapq
import zlib
from typing import NamedTuple

from ...containers import is_named_like_a_container
from ...datasets.outcomes import COPIED, Outcome
from ...datasets.request import COPY

_CANDIDATES = 36
_MOST_MESSAGES = 200


class Drawn(NamedTuple):
    location: str  # where the input can be read
    output: str
    is_container: bool
    quality_undone: int  # of the coarsest past that this run undid; 0 if an earlier run made the result


class RunSample:
    """The same files are drawn in whichever order they finish."""

    def __init__(self) -> None:
        self._drawn: list[tuple[bool, int, Drawn]] = []
        self.messages: list[tuple[str, str]] = []

    def add(self, outcome: Outcome, location: str) -> None:
        if outcome.status not in ("failed", "skipped", COPIED) and len(self.messages) < _MOST_MESSAGES:
            self.messages += [(outcome.input, text) for text in outcome.messages]
        if not outcome.output or (outcome.method or "").startswith(COPY):
            return
        is_container = bool(outcome.members) or is_named_like_a_container(outcome.output)
        undone = min((each.get("quality", 100) for each in outcome.coding.get("past", ())), default=100)
        drawn = Drawn(location, outcome.output, is_container, 0 if outcome.status == "already done" else undone)
        lot = zlib.crc32(outcome.input.encode(errors="surrogateescape"))
        push = heapq.heappush if len(self._drawn) < _CANDIDATES else heapq.heappushpop
        push(self._drawn, (outcome.status == "restored", lot, drawn))

    @property
    def drawn(self) -> list[Drawn]:
        return sorted(each for _, _, each in self._drawn)
