"""The page about a survey: the distribution, what each threshold would cost, and the worst pictures."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from ...clusters import Runner, Task
from ...datasets.survey.findings import Finding, Question, Target
from ...datasets.survey.looking import members_of
from ...datasets.survey.totals import Threshold, Totals
from ...datasets.survey.wording import HIGHEST, LOWEST, bars, in_bytes, in_core_time, summary_lines
from ...engine.memory import as_decoded
from ...engine.opening import first_plane, open_picture
from ...engine.tiles import Tile
from ...errors import InputError, printable
from ...picture.geometry import Box, spread_boxes
from ...picture.pasts import InsetSource
from ...picture.source import Samples, Source
from ...storage import Location, NamedBytes
from ...storage.ownership import Claim
from . import page
from .plots import plot

_SIDE = 256
_STEP = 2  # dB between thresholds
_BLUE = "#4477aa"

Crop = tuple[Box, np.ndarray, np.ndarray]


def _location_of(target: Target, question: Question) -> Location:
    if target.member is None:
        return target.location
    for each in members_of(target, question, {target.number}):
        if not isinstance(each, Finding):
            return NamedBytes.of(each[1].data, target.member)
    raise InputError(f"{printable(target.title)}: is no longer there")


def _candidates(source: Source) -> list[Box]:
    """Two will do, unless only parts of the picture are damaged."""
    shape = source.info.upright_shape
    return spread_boxes(shape, _SIDE, 4) if isinstance(source, InsetSource) else spread_boxes(shape, _SIDE, 2)[::3]


def crop_of(target: Target, question: Question) -> Crop:
    """Of a few windows, the one that restoring changes most: its place, and its pixels before and after."""
    settings = dataclasses.replace(question.request.settings, below=None)
    source, samples = first_plane(open_picture(_location_of(target, question), settings), None), Samples.of_bits(8)
    crops = [
        (
            box,
            page.as_shown(as_decoded(source, box, samples), source.info),
            page.as_shown(Tile.of(source, box, samples, settings.options).restore()[0], source.info),
        )
        for box in _candidates(source)
    ]
    return max(crops, key=lambda crop: np.square(crop[2].astype(np.float32) - crop[1]).mean())


def _worst(totals: Totals, question: Question, runner: Runner) -> list[page.Comparison]:
    crops: dict[int, Crop] = {}
    runner.run(  # a picture that has gone or changed since is left out
        Task(crop_of, (each.target, question), partial(crops.__setitem__, number), lambda _: None)
        for number, each in enumerate(totals.worst)
    )
    comparisons = []
    for number, (box, before, after) in sorted(crops.items()):
        row = totals.worst[number].row or {}
        facts = [f"{row['estimated_psnr']:.1f} dB", row["coding"], row["past"] and f"past: {row['past']}"]
        remark = "; ".join([*filter(None, facts), f"at x={box.left}, y={box.top}"])
        comparisons.append(page.Comparison(printable(row["input"]), remark, before, after))
    return comparisons


def _thresholds(totals: Totals) -> list[Threshold]:
    """Those that restore more than the one before."""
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
    axes.set(xlabel="estimated PSNR, dB", ylabel="pictures")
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


def write_survey_report(to: Claim, totals: Totals, question: Question, command: str, runner: Runner) -> None:
    drawings = {"How damaged the pictures are (lower is worse)": _draw_distribution, "The time of a run": _draw_costs}
    plots = [plot(title, partial(draw, totals)) for title, draw in drawings.items() if totals["pictures"]]
    comparisons = _worst(totals, question, runner)
    to.check()
    page.write_page(
        to.location,
        "survey",
        [each.target.location for each in totals.worst],
        summary=list(summary_lines(totals)),
        plots=plots,
        thresholds=_choices(totals) if totals["pictures"] else [],
        command=printable(command),
        is_paper=question.request.settings.is_heavy,
        comparisons=comparisons,
        failures=[[printable(each.row["input"]), each.row["error"]] for each in totals.failures if each.row],
        failed=totals["failed"],
    )
