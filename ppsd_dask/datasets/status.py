"""How far a run is: a driver's heartbeat and log lines, and what `ppsd status` reads from heartbeats and records."""

import contextlib
import logging
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from .. import storage
from ..clusters import Runner
from ..containers import is_named_like_a_container
from ..engine.resumable import Workspace
from ..errors import InputError, OutputError, printable
from ..formats import sink_for
from ..storage.locks import Beat, Heartbeat, beat_name, erase, lock_name, read_beat, seems_alive
from .outcomes import COPIED, Outcome, Summary, duration, statuses_in
from .record import Line, default_places, files_of, for_shard, read_lines
from .search import stamp_of
from .selection import Shard

LINE_SECONDS = 30
log = logging.getLogger(__name__)
_DONE = ("restored", "unchanged")


def heartbeat_name(location: str) -> str:
    """Return the name of the heartbeat beside a record, or beside the one result of a run that has none."""
    return beat_name(location, ".status")


def seconds_left(state: Beat) -> float | None:
    """Estimate the time left from the files that took work so far, or from the tiles if those say more."""
    step = state["step"]
    by_files = state["worked"] and (state["total"] - state["done"]) * state["seconds"] / state["worked"]
    by_step = (
        step and step["done"] and step["total"] and (step["total"] - step["done"]) * step["seconds"] / step["done"]
    )
    return round(max(by_files or 0, by_step or 0), 1) if state["worked"] or by_step else None


def progress_line(state: Beat) -> str:
    step, left = state["step"], seconds_left(state)
    parts = [f"{state['done']:,} of {state['total']:,} files done, {state['failed']:,} failed"]
    parts += [f"{step['done']:,} of {step['total']:,} {step['unit']}"] if step and step["total"] else []
    parts += [f"{state['megapixels'] / state['seconds']:.1f} megapixels a second"] if state["megapixels"] else []
    return "; ".join([*parts, f"{state['workers']} workers", *([f"about {duration(left)} left"] if left else [])])


class Monitor:
    """Tells how far a running driver is: in a heartbeat, and now and then in the log."""

    def __init__(self, beside: str | None, summary: Summary, runner: Runner, facts: dict[str, Any]) -> None:
        self.summary, self.runner, self.facts = summary, runner, facts
        self.started = self.said = time.monotonic()
        self.step: tuple[str, int, int | None, float] | None = None
        self.heart = Heartbeat(beside and heartbeat_name(beside), self._on_beat)

    def note(self, unit: str, done: int, total: int | None) -> None:
        """Note the progress within files."""
        self.step = unit, done, total, self.step[3] if done and self.step else time.monotonic()

    def state(self) -> Beat:
        counts, now, step = self.summary.counts.copy(), time.monotonic(), self.step
        return {
            **self.facts,
            "done": counts.total(),
            "failed": counts["failed"],
            "worked": counts["restored"] + counts["unchanged"],
            "megapixels": round(self.summary.megapixels, 3),
            "seconds": max(round(now - self.started, 3), 1e-3),
            "workers": self.runner.present,
            "step": step and {"unit": step[0], "done": step[1], "total": step[2], "seconds": round(now - step[3], 3)},
        }

    def _on_beat(self) -> Beat:
        state = self.state()
        if time.monotonic() - self.said > LINE_SECONDS - 1:
            self.said = time.monotonic()
            log.info(progress_line(state))
        return state

    def end(self, *, is_finished: bool) -> None:
        self.heart.stop()
        if self.heart.location and is_finished:
            erase(self.heart.location)
        elif self.heart.has_beaten:
            with contextlib.suppress(OutputError):
                self.heart.beat(self.state() | {"ended": True})


@dataclass
class _ShardRun:
    """The latest run of one shard."""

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
class _LatestOutcomes:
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
        """Drop the failures that the last run did not see again, if their files have been taken away."""
        by_age = sorted(self.failed, key=lambda name: self.statuses[hash(name)][0])
        for name in by_age[: max(0, len(by_age) - reported)]:
            if not storage.is_url(name) and not storage.exists(name):
                del self.failed[name], self.statuses[hash(name)]


def _report(state: str, counts: Counter[str], remaining: int | None, runs: list[_ShardRun]) -> dict[str, Any]:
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
    run, lock = _ShardRun(read_beat(heartbeat_name(location))), read_beat(lock_name(location))
    if run.is_alive or (lock and seems_alive(lock)):
        return _report("running", Counter(), 1, [run])
    if run.beat or Workspace.of(location, is_store=bool(sink and sink.is_store)).found_marker():
        return _report("interrupted", Counter(), 1, [run])
    return _report("finished", Counter(restored=1), 0, []) if stamp_of(location) else None


def _read_runs(record: str, files: _LatestOutcomes) -> dict[Shard | None, _ShardRun]:
    runs = {}
    for shard, names in {None: list[str](), **files_of(record)}.items():
        run = _ShardRun(read_beat(heartbeat_name(for_shard(record, shard))))
        for line in read_lines(names):
            run.summary, run.latest = line if line["type"] == "summary" else None, line.get("time", "")
            if line["type"] == "file":
                files.add(line)
        if names or run.beat:
            runs[shard] = run
    return runs


def _of_record(record: str) -> tuple[dict[str, Any], dict[str, str]] | None:
    files = _LatestOutcomes()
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
    """Return the state of an output folder, a single result or a record; and the inputs that failed, with why."""
    location = storage.absolute(storage.normalise(output)).rstrip("/")
    if (sink_for(location) or is_named_like_a_container(location)) and (found := _of_one_result(location)):
        return found, {}
    is_record = location.endswith(".jsonl") or storage.signature(location)
    if status := next(filter(None, map(_of_record, [location] if is_record else default_places(location))), None):
        return status
    advice = "for a single input name its result, and for a run with --record that file"
    raise InputError(f"{printable(output)}: no run has written a record there yet; {advice}")
