"""The page about a survey: the distribution, what each threshold would cost, and the worst images."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from ...clusters import Runner, Task
from ...datasets.outcomes import in_bytes
from ...datasets.survey import images_in
from ...datasets.survey_totals import HIGHEST, LOWEST, Finding, Threshold, Totals, bars, in_core_time, summary_lines
from ...engine.memory import as_decoded
from ...engine.opening import open_picture
from ...engine.settings import Settings
from ...engine.tiles import Tile
from ...errors import InputError, printable
from ...geometry import Box, spread_boxes
from ...picture.pasts import InsetSource
from ...picture.source import Samples, Source
from ...storage import Location, NamedBytes
from ...storage.ownership import Claim
from . import Comparison, as_shown, plot, write_page

_SIDE = 256
_STEP = 2  # dB between thresholds
_BLUE = "#4477aa"

BeforeAndAfter = tuple[Box, np.ndarray, np.ndarray]


def _location_of(finding: Finding) -> Location:
    if finding.member is None:
        return finding.job.input
    for each in images_in(finding.job, {finding.member}):
        if not isinstance(each, Finding):
            return NamedBytes.of(each.data, each.name)
    raise InputError(f"{printable(finding.job.input)}: has changed")


def _candidates(source: Source) -> list[Box]:
    """Return the windows to try. Two will do, unless only parts of the image are damaged."""
    shape = source.info.upright_shape
    return spread_boxes(shape, _SIDE, 4) if isinstance(source, InsetSource) else spread_boxes(shape, _SIDE, 2)[::3]


def _most_changed_window(finding: Finding) -> BeforeAndAfter:
    """Return the one of a few windows that restoring changes most: its place, and its pixels before and after."""
    settings = dataclasses.replace(finding.job.settings, below=None)
    source, samples = open_picture(_location_of(finding), settings).first_plane(), Samples.of_bits(8)
    windows = [
        (
            box,
            as_shown(as_decoded(source, box, samples), source.info),
            as_shown(Tile.of(source, box, samples, settings.options).restore()[0], source.info),
        )
        for box in _candidates(source)
    ]
    return max(windows, key=lambda window: np.square(window[2].astype(np.float32) - window[1]).mean())


def _worst(totals: Totals, runner: Runner) -> list[Comparison]:
    windows: dict[int, BeforeAndAfter] = {}
    runner.run(  # an image that has gone or changed since is left out
        Task(_most_changed_window, (each,), partial(windows.__setitem__, number), lambda _: None)
        for number, each in enumerate(totals.worst)
    )
    comparisons = []
    for number, (box, before, after) in sorted(windows.items()):
        row = totals.worst[number].row or {}
        facts = [
            f"{row['estimated_psnr']:.1f} dB",
            row["coding"],
            row["past"] and f"earlier compression: {row['past']}",
        ]
        remark = "; ".join([*filter(None, facts), f"at x={box.left}, y={box.top}"])
        comparisons.append(Comparison(printable(row["input"]), remark, before, after))
    return comparisons


def _thresholds(totals: Totals) -> list[Threshold]:
    """Return the thresholds that restore more than the one before."""
    found: dict[int, Threshold] = {}
    for below in range(LOWEST, HIGHEST + 1, _STEP):
        threshold = totals.threshold(below)
        found.setdefault(threshold.restored, threshold)
    everything = totals.threshold(None)
    return [*(each for count, each in found.items() if 0 < count < everything.restored), everything]


def _draw_distribution(totals: Totals, axes: Any) -> None:
    counts = bars(totals, _STEP)
    axes.bar(range(len(counts)), list(counts.values()), color=_BLUE)
    axes.set_xticks(range(len(counts)), list(counts), rotation=45, ha="right", fontsize=8)
    axes.set(xlabel="estimated PSNR, dB", ylabel="images")
    axes.yaxis.get_major_locator().set_params(integer=True)


def _draw_costs(totals: Totals, axes: Any) -> None:
    levels = [level for level in totals.by_level("pictures") if math.isfinite(level)] or [LOWEST]
    belows = range(int(min(levels[0], HIGHEST - 1)), int(min(levels[-1], HIGHEST)) + 2)
    hours = np.array([totals.threshold(each).core_hours for each in belows])
    unit, scale = ("core-hours", 1) if hours.max() >= 1 else ("seconds on one core", 3600)
    axes.plot(belows, hours * scale, color=_BLUE, marker=".")
    axes.set(xlabel="--below, dB", ylabel=unit, ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)


def _choices(totals: Totals) -> list[list[str]]:
    return [
        [
            "none" if each.below is None else f"--below {each.below}",
            f"{each.restored:,} ({each.restored / totals['pictures']:.0%})",
            in_core_time(each.core_hours),
            in_bytes(each.result_bytes),
        ]
        for each in _thresholds(totals)
    ]


def write_survey_report(to: Claim, totals: Totals, settings: Settings, command: str, runner: Runner) -> None:
    drawings = {"How damaged the images are (lower is worse)": _draw_distribution, "The time of a run": _draw_costs}
    plots = [plot(title, partial(draw, totals)) for title, draw in drawings.items() if totals["pictures"]]
    comparisons = _worst(totals, runner)
    to.check()
    write_page(
        to.location,
        "survey",
        [each.job.input for each in totals.worst],
        summary=list(summary_lines(totals)),
        plots=plots,
        thresholds=_choices(totals) if totals["pictures"] else [],
        command=printable(command),
        is_paper=settings.is_heavy,
        comparisons=comparisons,
        failures=[[printable(each.row["input"]), each.row["error"]] for each in totals.failures if each.row],
        failed=totals["failed"],
    )
