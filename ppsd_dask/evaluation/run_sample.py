"""Which files of a run its report shows."""

import heapq
import zlib

from .. import storage
from ..datasets.outcomes import Outcome
from ..errors import SettingsError, printable
from ..storage.atomic import check_writable

SIGN = '<meta name="generator" content="ppsd run report">'
_CANDIDATES = 36
_MOST_MESSAGES = 200


def check_report(location: str, overwrite: bool) -> None:
    """A rerun replaces its own report, and nothing else unasked."""
    if not location.lower().endswith((".html", ".htm")):
        raise SettingsError(f"{printable(location)}: a report's name must end in .html")
    check_writable(location)
    if overwrite or not storage.exists(location):
        return
    if storage.is_folder(location) or SIGN.encode() not in storage.read_ranges(location, [(0, 1000)])[0]:
        raise storage.refuse_to_replace(location)


class RunSample:
    """The same files are drawn in whichever order they finish."""

    def __init__(self) -> None:
        self._drawn: list[tuple[bool, int, str, str]] = []
        self.messages: list[tuple[str, str]] = []

    def add(self, outcome: Outcome) -> None:
        if outcome.status not in ("failed", "skipped") and len(self.messages) < _MOST_MESSAGES:
            self.messages += [(outcome.input, text) for text in outcome.messages]
        if outcome.output and outcome.status in ("restored", "already done"):
            lot = zlib.crc32(outcome.input.encode(errors="surrogateescape"))
            push = heapq.heappush if len(self._drawn) < _CANDIDATES else heapq.heappushpop
            push(self._drawn, (outcome.status == "restored", lot, outcome.input, outcome.output))

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Inputs and their results."""
        return sorted(each[2:] for each in self._drawn)
