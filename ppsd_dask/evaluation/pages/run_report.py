"""The page about a real run, which has no originals: counts, failures, and where the pictures changed."""

import contextlib
import itertools
import logging
from collections.abc import Iterator
from typing import NamedTuple

from ...datasets.outcomes import Summary, statuses_in
from ...denoisers.weights import WeightFiles
from ...engine.settings import Settings
from ...errors import PpsdError, printable, reading
from ...history.examine import remaining_damage
from ...history.qualities import coarseness_at
from ...storage import Location, file_name
from ...storage.ownership import Claim
from . import page
from .changes import Crop, Pair
from .run_sample import Drawn, RunSample

_MOST_SHOWN = 12
_MOST_FAILURES = 1000
log = logging.getLogger(__name__)


class _Looked(NamedTuple):
    name: str
    files: tuple[Location, Location]
    crop: Crop
    quality_to_assume: int | None  # if it still looks damaged


def _pictures(drawn: Drawn, members_shown: int) -> list[tuple[str, Location, Location]]:
    from ...datasets.members import sample_pairs

    name = file_name(drawn.location)
    if not drawn.is_container:
        return [(name, drawn.location, drawn.output)]
    members = sample_pairs(drawn.location, drawn.output, members_shown)
    return [(f"{name}: {member}", before, after) for member, before, after in members]


def _quality_to_assume(pair: Pair, undone: int, settings: Settings) -> int | None:
    """Only one that is clearly coarser than all that was undone is worth a try. The detector is always asked."""
    quality = remaining_damage(pair.result, settings.options.weights or WeightFiles.find())
    if quality is None or quality >= undone or coarseness_at(quality) < 1.5 * (pair.given.info.coding.step or 0):
        return None
    return quality


def _look_at(sample: RunSample, settings: Settings) -> Iterator[_Looked]:
    for drawn in sample.drawn:
        with contextlib.suppress(PpsdError), reading(drawn.location):  # it was moved or changed since
            for name, given, result in _pictures(drawn, -(-_MOST_SHOWN // len(sample.drawn))):
                pair = Pair.open(given, result, settings)
                advised = _quality_to_assume(pair, drawn.quality_undone, settings)
                yield _Looked(name, (given, result), pair.most_changed(), advised)


def _comparison(looked: _Looked, settings: Settings) -> page.Comparison:
    crop, pair = looked.crop, Pair.open(*looked.files, settings)
    place = f"at x={crop.box.left}, y={crop.box.top}; changed by {crop.change:.1f} levels RMS"
    beside = page.HeatMap.of(pair.change_map(), pair.box.shape, crop.box)
    return page.Comparison(printable(looked.name), place, crop.before, crop.after, beside)


def _advice(looked: list[_Looked]) -> str:
    if not (damaged := [each for each in looked if each.quality_to_assume]):
        return ""
    first, others = damaged[0], f", as do {len(damaged) - 1} more of the sample" if len(damaged) > 1 else ""
    line = f"{printable(first.name)} still looks damaged{others}; try --assume-quality {first.quality_to_assume}"
    log.info(line)
    return line


def write_run_report(to: Claim, summary: Summary, sample: RunSample, settings: Settings) -> None:
    looked = list(_look_at(sample, settings))
    shown = sorted((each for each in looked if each.crop.change), key=lambda each: -each.crop.change)[:_MOST_SHOWN]
    failures = itertools.islice(summary.failed.items(), _MOST_FAILURES)
    comparisons = [_comparison(each, settings) for each in shown]
    to.check()
    page.write_page(
        to.location,
        "run",
        [each.location for each in sample.drawn],
        totals=f"{summary.megapixels:,.1f} megapixels in {summary.seconds:,.1f} s. Method: {settings.method_tag}.",
        counts=[[each, f"{summary.counts[each]:,}"] for each in statuses_in(summary.counts)],
        failures=[[printable(name), cause] for name, cause in failures],
        failed=len(summary.failed),
        advice=_advice(looked),
        sampled=len(looked),
        comparisons=comparisons,
        messages=[[printable(name), text] for name, text in sample.messages],
    )
