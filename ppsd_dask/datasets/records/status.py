"""The state of the runs into an output, from their records and heartbeats alone."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ... import storage
from ...containers import is_named_like_a_container
from ...engine.resumable import Workspace
from ...errors import InputError, printable
from ...formats import sink_for
from ...storage.heartbeat import Beat, read_beat, seems_alive
from ...storage.locks import lock_name
from ..finding.inputs import Shard
from ..finding.search import stamp_of
from ..outcomes import COPIED, Outcome, statuses_in
from .record import Line, default_places, files_of, for_shard, read_lines
from .watch import heartbeat_name, seconds_left

_DONE = ("restored", "unchanged")


@dataclass
class _Run:
    """The latest of one shard."""

    beat: Beat | None
    summary: Line | None = None  # if that is its last line
    latest: str = ""  # when it last wrote

    @property
    def is_alive(self) -> bool:
        return bool(self.beat and seems_alive(self.beat))

    @property
    def is_finished(self) -> bool:
        return bool(self.summary and not self.beat)


@dataclass
class _Files:
    statuses: dict[int, tuple[str, str]] = field(default_factory=dict)  # by a hash of the input: when, and which
    failed: dict[str, str] = field(default_factory=dict)
    written_in_part: set[str] = field(default_factory=set)

    def add(self, line: Line) -> None:
        name, status = line["input"], line["status"]
        when, earlier = self.statuses.get(hash(name), ("", ""))
        # A container is written even if members fail, and they still have when a rerun finds it done.
        is_still_faulty = status == "already done" and name in self.written_in_part
        if line["time"] >= when and not is_still_faulty:
            self.written_in_part.discard(name)
            if status == "failed" and line.get("output"):
                self.written_in_part.add(name)
            status = earlier if status == "already done" and earlier in (*_DONE, COPIED) else status
            self.statuses[hash(name)] = sys.intern(line["time"]), sys.intern(status)
            self.failed.pop(name, None)
            if status == "failed":
                self.failed[name] = Outcome(name, None, status, tuple(line["messages"])).cause

    def forget_removed(self, reported: int) -> None:
        """A failure that the last run did not see again is over if its file has been taken away."""
        by_age = sorted(self.failed, key=lambda name: self.statuses[hash(name)][0])
        for name in by_age[: max(0, len(by_age) - reported)]:
            if not storage.is_url(name) and not storage.exists(name):
                del self.failed[name], self.statuses[hash(name)]


def _report(state: str, counts: Counter[str], remaining: int | None, runs: list[_Run]) -> dict[str, Any]:
    alive = [run.beat for run in runs if run.beat and run.is_alive]
    timed = alive or [each for run in runs if (each := run.beat or run.summary) and each.get("seconds")]
    worked = [each.get("worked", sum(each.get(status, 0) for status in _DONE)) / each["seconds"] for each in timed]
    estimates = [left for each in alive if (left := seconds_left(each)) is not None]
    return {
        "state": state,
        "counts": {status: counts[status] for status in statuses_in(counts)},
        "remaining": remaining,
        "files_per_second": round(sum(worked), 3),
        "megapixels_per_second": round(sum(each["megapixels"] / each["seconds"] for each in timed), 3),
        "seconds_left": max(estimates, default=None),
        "workers": sum(each["workers"] for each in alive),
        "driver_alive": state == "running",
        "drivers": [{key: each.get(key) for key in ("host", "pid", "step")} for each in alive],
    }


def _of_one_result(location: str) -> dict[str, Any] | None:
    sink = sink_for(location)
    run, lock = _Run(read_beat(heartbeat_name(location))), read_beat(lock_name(location))
    if run.is_alive or (lock and seems_alive(lock)):
        return _report("running", Counter(), 1, [run])
    if run.beat or Workspace.of(location, is_store=bool(sink and sink.is_store)).found_marker():
        return _report("interrupted", Counter(), 1, [run])
    return _report("finished", Counter(restored=1), 0, []) if stamp_of(location) else None


def _read_runs(record: str, files: _Files) -> dict[Shard | None, _Run]:
    runs = {}
    for shard, names in {None: list[str](), **files_of(record)}.items():
        run = _Run(read_beat(heartbeat_name(for_shard(record, shard))))
        for line in read_lines(names):
            run.summary, run.latest = line if line["type"] == "summary" else None, line.get("time", "")
            if line["type"] == "file":
                files.add(line)
        if names or run.beat:
            runs[shard] = run
    return runs


def _of_record(record: str) -> tuple[dict[str, Any], dict[str, str]] | None:
    files = _Files()
    if not (found := _read_runs(record, files)):
        return None
    # Runs that were split another way have been followed by these.
    newest = max(found, key=lambda shard: (found[shard].is_alive, found[shard].latest))
    runs = [run for shard, run in found.items() if (shard and shard.of) == (newest and newest.of)]
    unseen = newest.of - len(runs) if newest else 0
    is_finished = not unseen and all(run.is_finished for run in runs)
    state = "running" if any(run.is_alive for run in runs) else "finished" if is_finished else "interrupted"
    if is_finished:
        files.forget_removed(sum(run.summary["failed"] for run in runs if run.summary))
    counts = Counter(status for _, status in files.statuses.values())
    inputs = max((each.get("inputs", 0) for run in runs if (each := run.beat or run.summary)), default=0)
    to_redo = sum(run.beat["total"] - run.beat["done"] for run in runs if run.beat and run.beat["redoes"])
    remaining = 0 if is_finished else max(inputs - counts.total(), to_redo, 0) if inputs else None
    shards = {"shards": {"of": newest.of, "not_started": unseen}} if newest else {}
    return _report(state, counts, remaining, runs) | shards, files.failed


def read_status(output: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Of an output folder, a single result or a record. With it come the inputs that failed, and why."""
    location = storage.absolute(storage.normalise(output)).rstrip("/")
    if (sink_for(location) or is_named_like_a_container(location)) and (found := _of_one_result(location)):
        return found, {}
    is_record = location.endswith(".jsonl") or storage.signature(location)
    if status := next(filter(None, map(_of_record, [location] if is_record else default_places(location))), None):
        return status
    advice = "for a single input name its result, and for a run with --record that file"
    raise InputError(f"{printable(output)}: no run has written a record there yet; {advice}")
