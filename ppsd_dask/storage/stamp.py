"""The mark in every result that says which input, settings and method made it."""

import re
from dataclasses import dataclass, field

from .seal import BLANK

VERSION = 3
_MARK = re.compile(rb"ppsd-dask result v(?:1 ([0-9a-f]{32})|(\d+) ([0-9a-f]{32}) ([0-9a-f]{8}) \(([\w ,-]*)\))")


@dataclass(frozen=True)
class Stamp:
    fingerprint: str = "0" * 32  # of the input and the settings; zeros for a result saved from Python
    extras: str | None = "0" * 8  # of what belongs to the input and is not in its file. Version 1 has none
    method: str | None = ""  # the revision and the weights. Version 1 has none
    version: int = field(default=VERSION, compare=False)  # as it was read

    def __str__(self) -> str:
        """The text for a writer. Its seal is filled in once the file is finished."""
        return f"ppsd-dask result v{VERSION} {self.fingerprint} {self.extras} ({self.method}) {BLANK}"

    @classmethod
    def found_in(cls, data: bytes) -> "Stamp | None":
        if not (mark := _MARK.search(data)):
            return None
        if mark[1]:
            return cls(mark[1].decode(), None, None, 1)
        return cls(mark[3].decode(), mark[4].decode(), mark[5].decode(), int(mark[2]))

    @property
    def is_anonymous(self) -> bool:
        """It tells nothing of its input, so two such stamps prove no sameness."""
        return self.fingerprint == Stamp().fingerprint

    def has_origin_of(self, other: "Stamp") -> bool:
        return self.fingerprint == other.fingerprint and self.extras in (None, other.extras)
