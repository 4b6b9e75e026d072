"""A running driver's news: a heartbeat for `ppsd status`, and a line in the log now and then."""

import contextlib
import logging
import time
from typing import Any

from ...clusters import Runner
from ...errors import OutputError
from ...storage.heartbeat import Beat, Heartbeat, beat_name, erase
from ..outcomes import Summary

LINE_SECONDS = 30
log = logging.getLogger(__name__)


def heartbeat_name(location: str) -> str:
    """Beside a record, or beside the one result of a run that has none."""
    return beat_name(location, ".status")


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def seconds_left(news: Beat) -> float | None:
    """By the files so far that took work, or by the tiles if those say more."""
    step = news["step"]
    by_files = news["worked"] and (news["total"] - news["done"]) * news["seconds"] / news["worked"]
    by_step = (
        step and step["done"] and step["total"] and (step["total"] - step["done"]) * step["seconds"] / step["done"]
    )
    return round(max(by_files or 0, by_step or 0), 1) if news["worked"] or by_step else None


def progress_line(news: Beat) -> str:
    step, left = news["step"], seconds_left(news)
    parts = [f"{news['done']:,} of {news['total']:,} files done, {news['failed']:,} failed"]
    parts += [f"{step['done']:,} of {step['total']:,} {step['unit']}"] if step and step["total"] else []
    parts += [f"{news['megapixels'] / news['seconds']:.1f} megapixels a second"] if news["megapixels"] else []
    return "; ".join([*parts, f"{news['workers']} workers", *([f"about {duration(left)} left"] if left else [])])


class Watch:
    def __init__(self, beside: str | None, summary: Summary, runner: Runner, facts: dict[str, Any]) -> None:
        self.summary, self.runner, self.facts = summary, runner, facts
        self.started = self.said = time.monotonic()
        self.step: tuple[str, int, int | None, float] | None = None
        self.heart = Heartbeat(beside and heartbeat_name(beside), self._on_beat)

    def note(self, unit: str, done: int, total: int | None) -> None:
        """Progress within files."""
        self.step = unit, done, total, self.step[3] if done and self.step else time.monotonic()

    def news(self) -> Beat:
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
        news = self.news()
        if time.monotonic() - self.said > LINE_SECONDS - 1:
            self.said = time.monotonic()
            log.info(progress_line(news))
        return news

    def end(self, *, is_finished: bool) -> None:
        self.heart.stop()
        if self.heart.location and is_finished:
            erase(self.heart.location)
        elif self.heart.has_beaten:
            with contextlib.suppress(OutputError):
                self.heart.beat(self.news() | {"ended": True})
