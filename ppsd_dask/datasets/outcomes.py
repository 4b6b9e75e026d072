"""What became of each file, and the JSON Lines record of a run."""

import contextlib
import dataclasses
import datetime
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import __version__, storage
from ..errors import writing

VERSION = 1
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

    def as_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.pixels, self.busy, self.started = 0, 0.0, time.perf_counter()

    def add(self, outcome: Outcome) -> None:
        self.counts[outcome.status] += 1
        self.pixels += (outcome.width or 0) * (outcome.height or 0)
        self.busy += outcome.seconds

    def summary(self) -> dict[str, Any]:
        return {
            **{status.replace(" ", "_"): self.counts[status] for status in STATUSES},
            "megapixels": round(self.pixels / 1e6, 3),
            "seconds": round(time.perf_counter() - self.started, 3),
            "file_seconds": round(self.busy, 3),
        }


def _open_record(location: str) -> Any:
    if storage.is_url(location):  # few object stores can append
        system, path = storage.filesystem(location)
        system.makedirs(path.rpartition("/")[0], exist_ok=True)
        if system.exists(path):
            path = f"{path.removesuffix('.jsonl')}.{time.time_ns()}.jsonl"
        return system.open(path, "wb")
    Path(location).parent.mkdir(parents=True, exist_ok=True)
    file = Path(location).open("a+b", buffering=0)  # noqa: SIM115
    if size := file.tell():  # a full disk may have left half a line
        file.seek(max(0, size - 2**16))
        torn = file.read().rpartition(b"\n")[2]
        if b'{"version"'.startswith(torn[:10]):
            file.truncate(size - len(torn))
    return file


@contextlib.contextmanager
def run_record(location: str | None, settings: dict[str, Any], tally: Tally) -> Iterator[Callable[[Outcome], None]]:
    """Appends a line per file. Only a run that reaches its end gets the summary line."""
    if location is None:
        yield lambda _outcome: None
        return

    def write(kind: str, content: dict[str, Any]) -> None:
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        with writing(location):
            file.write(json.dumps({"version": VERSION, "type": kind, "time": now, **content}).encode() + b"\n")

    with writing(location):
        file = _open_record(location)
    try:
        yield lambda outcome: write("file", {**outcome.as_json(), "settings": settings})
        write("summary", {**tally.summary(), "settings": settings, "ppsd": __version__})
    finally:
        with writing(location):
            file.close()
