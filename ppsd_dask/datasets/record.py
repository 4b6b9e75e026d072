"""The JSON Lines record of the runs into one output: a line for each file, and one when a run reaches its end."""

import contextlib
import datetime
import json
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import storage
from ..engine.migrations import move_record_file
from ..errors import OutputError, writing
from ..storage.atomic import atomic_file, check_writable, restrict
from ..storage.ownership import SideOutput
from .selection import Shard

VERSION = 1
_NAME = "ppsd-run.jsonl"
_PART_SECONDS = 30
_STARTS = [f'{{"version": {VERSION}, "type": "{kind}", '.encode() for kind in ("file", "summary")]
Line = dict[str, Any]


def for_shard(location: str, shard: Shard | None) -> str:
    """Return the name of a shard's own record. Appending to one file from several nodes is not safe on NFS."""
    return f"{location.removesuffix('.jsonl')}.shard-{shard.number}-of-{shard.of}.jsonl" if shard else location


def files_of(location: str) -> dict[Shard | None, list[str]]:
    """Return the files that make up a record, by shard and in the order of their writing."""
    folder, _, name = storage.absolute(location).rpartition("/")
    pattern = re.escape(name.removesuffix(".jsonl")) + r"(?:\.shard-(\d+)-of-(\d+))?(?:\.(\d+))?(?:\.jsonl)?"
    try:
        is_remote = storage.is_url(folder)
        names = (
            [each for each, _ in storage.remote.list_folder(folder)]
            if is_remote
            else [each.name for each in Path(folder or "/").iterdir()]
        )
    except OSError:
        return {}
    found = filter(None, (re.fullmatch(pattern, each) for each in names if each == name or each.endswith(".jsonl")))
    files: dict[Shard | None, list[str]] = {}
    for each in sorted(found, key=lambda each: int(each[3] or 0)):
        files.setdefault(Shard(int(each[1]), int(each[2])) if each[1] else None, []).append(f"{folder}/{each[0]}")
    return files


def default_places(folder: str) -> tuple[str, str, str]:
    """Return where an output folder's record may lie: hidden beside the folder, hidden in it, or visible in it."""
    parent, name = storage.split(folder)
    return storage.join(parent, f".{name}.{_NAME}"), storage.join(folder, f".{_NAME}"), storage.join(folder, _NAME)


def default_record(folder: str, *, is_dataset: bool, is_all_parquet: bool) -> str:
    """Return the place of an output folder's record. A dataset's is hidden from loaders, and then stays so."""
    beside, hidden, visible = default_places(folder)
    if found := next(filter(files_of, (beside, hidden)), None):
        return found
    # Polars reads a folder's hidden files too. A bucket has nothing beside it.
    if is_all_parquet and not storage.split(folder)[0].endswith("/"):
        with contextlib.suppress(OutputError):
            check_writable(beside)
            return beside
    return hidden if is_dataset else visible


def hide_visible_record(folder: str, record: str, shard: Shard | None) -> None:
    """Move what earlier runs recorded under the visible name to a hidden `record`. A shard moves only its own."""
    *hidden, visible = default_places(folder)
    if record not in hidden:
        return
    for own, names in files_of(visible).items():
        for name in filter(is_record, names if shard in (None, own) else ()):
            move_record_file(name, record.removesuffix(".jsonl") + name.removeprefix(visible.removesuffix(".jsonl")))


def read_lines(files: list[str]) -> Iterator[Line]:
    """Yield a record's lines, without those that a killed run or a full disk left torn."""
    for name in files:
        with contextlib.suppress(OSError), storage.open_binary(name) as file:
            for text in file:
                with contextlib.suppress(ValueError):
                    if isinstance(line := json.loads(text), dict) and "type" in line:
                        yield line


def is_record(location: str) -> bool:
    """Return True for a run record, even an empty or truncated one."""
    if storage.is_folder(location):
        return False
    start = storage.read_ranges(location, [(0, 40)])[0]
    return any(each[: len(start)] == start[: len(each)] for each in _STARTS)


RECORD = SideOutput("record", proof=is_record, refusal="is not a run record, so nothing is added to it; see --record")


def _open_to_append(location: str) -> Any:
    Path(location).parent.mkdir(parents=True, exist_ok=True)
    file = Path(location).open("a+b", buffering=0)  # noqa: SIM115
    if size := file.tell():  # a full disk may have left half a line
        file.seek(max(0, size - 2**16))
        torn = file.read().rpartition(b"\n")[2]
        if b'{"version"'.startswith(torn[:10]):
            file.truncate(size - len(torn))
    return file


class Record:
    """A record that is open for writing. Few object stores can append, so a remote one is written in parts."""

    def __init__(self, location: str, like: Sequence[str]) -> None:
        """Open the record. It names the inputs, so it is no more open than the folders `like`."""
        self.location, self.waiting, self.flushed = location, list[bytes](), time.monotonic()
        with writing(location):
            self.file = None if storage.is_url(location) else _open_to_append(location)
            if self.file:
                restrict(Path(location), like, keep=0o600)

    def write(self, kind: str, content: Line) -> None:
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self.waiting.append(json.dumps({"version": VERSION, "type": kind, "time": now, **content}).encode() + b"\n")
        if self.file or time.monotonic() - self.flushed > _PART_SECONDS:
            self._flush()

    def _flush(self) -> None:
        data, self.waiting, self.flushed = b"".join(self.waiting), [], time.monotonic()
        with writing(self.location):
            if self.file:
                while data:
                    data = data[self.file.write(data) :]
            elif data:
                part = f"{self.location.removesuffix('.jsonl')}.{time.time_ns()}.jsonl"
                with atomic_file(part if storage.exists(self.location) else self.location) as file:
                    file.write(data)

    def close(self) -> None:
        self._flush()
        if self.file:
            self.file.close()
