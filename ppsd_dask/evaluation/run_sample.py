"""Which files of a run its report shows."""

import heapq
import zlib

from ..datasets.outcomes import COPIED, Outcome
from ..datasets.request import COPY

_CANDIDATES = 36
_MOST_MESSAGES = 200


class RunSample:
    """The same files are drawn in whichever order they finish."""

    def __init__(self) -> None:
        self._drawn: list[tuple[bool, int, str, str]] = []
        self.messages: list[tuple[str, str]] = []

    def add(self, outcome: Outcome, location: str) -> None:
        """`location` is where its input can be read."""
        if outcome.status not in ("failed", "skipped", COPIED) and len(self.messages) < _MOST_MESSAGES:
            self.messages += [(outcome.input, text) for text in outcome.messages]
        if (
            outcome.output
            and outcome.status in ("restored", "already done")
            and not (outcome.method or "").startswith(COPY)
        ):
            lot = zlib.crc32(outcome.input.encode(errors="surrogateescape"))
            push = heapq.heappush if len(self._drawn) < _CANDIDATES else heapq.heappushpop
            push(self._drawn, (outcome.status == "restored", lot, location, outcome.output))

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Inputs and their results."""
        return sorted(each[2:] for each in self._drawn)
