"""The page about a real run, which has no originals: counts, failures, and where the images changed."""

import contextlib
import dataclasses
import heapq
import itertools
import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...containers import is_named_like_a_container
from ...datasets.outcomes import COPIED, COPY, Outcome, Summary, statuses_in
from ...denoisers.weights import WeightFiles
from ...engine.memory import as_decoded
from ...engine.plan import make_plan
from ...engine.settings import Settings
from ...errors import PpsdError, printable, reading, without_details
from ...formats import open_source
from ...geometry import Box, spread_boxes, tiles
from ...history.examine import remaining_damage
from ...history.wording import coarseness_at
from ...kernels.filters import shrink
from ...picture.limits import Limits
from ...picture.source import Samples, Source
from ...storage import Location, file_name
from ...storage.ownership import Claim
from . import Comparison, HeatMap, as_shown, write_page

_SHOWN_SIDE = 256
_MAP_SIDE = 256  # cells
_MAPPED_WHOLE = 30_000_000  # pixels; a larger image is sampled
_WINDOWS, _WINDOW_SIDE = 16, 64  # along each side of such an image
_CANDIDATES = 36
_MOST_MESSAGES = 200
_MOST_SHOWN = 12
_MOST_FAILURES = 1000
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Window:
    """One part of an image, before and after."""

    box: Box
    before: np.ndarray
    after: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return np.square(self.after.astype(np.float32) - self.before).mean(axis=2)

    @property
    def change(self) -> float:
        """The root mean square of the change, in levels."""
        return float(np.sqrt(self.squares.mean()))


@dataclass(frozen=True)
class Pair:
    """An input and its result, of which no more than a few windows are held."""

    given: Source
    result: Source
    box: Box  # of the input that the result shows

    @classmethod
    def open(cls, given: Location, result: Location, settings: Settings) -> "Pair":
        limits = Limits(settings.max_pixels, salvage=settings.salvage)
        before, after = (open_source(each, limits).first_plane() for each in (given, result))
        native = before.info.samples.unshifted
        if settings.depth == "native" and after.info.samples == Samples.of_bits(8 * native.dtype.itemsize):
            after.info = dataclasses.replace(after.info, samples=native)  # the file does not tell its white
        return cls(before, after, make_plan(before, settings).box)

    def _shown(self, source: Source, box: Box) -> np.ndarray:
        """Return a window as RGB. Deep data is shown in the range that the input uses."""
        used, samples = self.given.info.range, self.given.info.samples
        if used is None:
            return as_shown(as_decoded(source, box, Samples.of_bits(8)), source.info)
        levels = (as_decoded(source, box, samples).astype(np.float32) - used.low) / used.level
        return as_shown(np.rint(np.clip(np.nan_to_num(levels), 0, 255)).astype(np.uint8), source.info)

    def window(self, box: Box) -> Window:
        return Window(box, self._shown(self.given, box.moved(self.box)), self._shown(self.result, box))

    def most_changed(self) -> Window:
        return max(map(self.window, spread_boxes(self.box.shape, _SHOWN_SIDE, 5)), key=lambda window: window.change)

    def change_map(self) -> np.ndarray:
        """Return the root mean square of the change in each cell of a grid over the whole result."""
        shape = self.box.shape
        if self.box.area > _MAPPED_WHOLE:
            boxes = spread_boxes(shape, _WINDOW_SIDE, _WINDOWS)
            return np.reshape([self.window(box).change for box in boxes], (len({box.top for box in boxes}), -1))
        cell = -(-max(shape) // _MAP_SIDE)
        squares = np.empty([-(-side // cell) for side in shape], np.float32)
        for box in tiles(shape, cell * -(-1024 // cell)):
            means = shrink(self.window(box).squares, (cell, cell))
            squares[box.top // cell :, box.left // cell :][: means.shape[0], : means.shape[1]] = means
        return np.sqrt(squares)


class _SampledFile(NamedTuple):
    location: str  # where the input can be read
    output: str
    is_container: bool
    quality_undone: int  # of the coarsest compression that this run undid; 0 if an earlier run made the result


class _Compared(NamedTuple):
    name: str
    files: tuple[Location, Location]
    window: Window
    quality_to_assume: int | None  # if it still looks damaged


def _images_of(file: _SampledFile, members_shown: int) -> list[tuple[str, Location, Location]]:
    from ...datasets.members import sample_pairs

    name = file_name(file.location)
    if not file.is_container:
        return [(name, file.location, file.output)]
    members = sample_pairs(file.location, file.output, members_shown)
    return [(f"{name}: {member}", before, after) for member, before, after in members]


def _quality_to_assume(pair: Pair, undone: int, settings: Settings) -> int | None:
    """Return the JPEG quality that a result still shows, if it is clearly coarser than all that was undone."""
    quality = remaining_damage(pair.result, settings.options.weights or WeightFiles.find())
    if quality is None or quality >= undone or coarseness_at(quality) < 1.5 * (pair.given.info.coding.step or 0):
        return None
    return quality


def _compare(files: list[_SampledFile], settings: Settings) -> Iterator[_Compared]:
    for file in files:
        with contextlib.suppress(PpsdError), reading(file.location):  # it was moved or changed since
            for name, given, result in _images_of(file, -(-_MOST_SHOWN // len(files))):
                pair = Pair.open(given, result, settings)
                advised = _quality_to_assume(pair, file.quality_undone, settings)
                yield _Compared(name, (given, result), pair.most_changed(), advised)


def _comparison(compared: _Compared, settings: Settings) -> Comparison:
    window, pair = compared.window, Pair.open(*compared.files, settings)
    place = f"at x={window.box.left}, y={window.box.top}; changed by {window.change:.1f} levels RMS"
    beside = HeatMap.of(pair.change_map(), pair.box.shape, window.box)
    return Comparison(printable(compared.name), place, window.before, window.after, beside)


def _advice(compared: list[_Compared]) -> str:
    if not (damaged := [each for each in compared if each.quality_to_assume]):
        return ""
    first, others = damaged[0], f", as do {len(damaged) - 1} more of the sample" if len(damaged) > 1 else ""
    line = f"{printable(first.name)} still looks damaged{others}; try --assume-quality {first.quality_to_assume}"
    log.info(line)
    return line


class RunReport:
    """Draws a sample of a run's files, the same in whichever order they finish, and writes the page."""

    def __init__(self, to: Claim, settings: Settings) -> None:
        self.to, self.settings = to, settings
        self._sample: list[tuple[bool, int, _SampledFile]] = []
        self._messages: list[tuple[str, str]] = []

    def add(self, outcome: Outcome, location: str) -> None:
        """Consider a file for the sample. `location` is where its input can be read."""
        public = outcome.public()
        if outcome.status not in ("failed", "skipped", COPIED) and len(self._messages) < _MOST_MESSAGES:
            self._messages += [(public.input, without_details(text)) for text in public.messages]
        if not outcome.output or (outcome.method or "").startswith(COPY):
            return
        is_container = bool(outcome.members) or is_named_like_a_container(outcome.output)
        undone = min((each.get("quality", 100) for each in outcome.coding.get("past", ())), default=100)
        file = _SampledFile(location, outcome.output, is_container, 0 if outcome.status == "already done" else undone)
        key = zlib.crc32(public.input.encode(errors="surrogateescape"))
        push = heapq.heappush if len(self._sample) < _CANDIDATES else heapq.heappushpop
        push(self._sample, (outcome.status == "restored", key, file))

    def write(self, summary: Summary) -> None:
        files, settings = sorted(each for _, _, each in self._sample), self.settings
        compared = list(_compare(files, settings))
        changed = sorted((each for each in compared if each.window.change), key=lambda each: -each.window.change)
        failures = itertools.islice(summary.failed.items(), _MOST_FAILURES)
        comparisons = [_comparison(each, settings) for each in changed[:_MOST_SHOWN]]
        self.to.check()
        write_page(
            self.to.location,
            "run",
            [each.location for each in files],
            totals=f"{summary.megapixels:,.1f} megapixels in {summary.seconds:,.1f} s, by --method {settings.method}.",
            counts=[[each, f"{summary.counts[each]:,}"] for each in statuses_in(summary.counts)],
            failures=[[printable(name), cause] for name, cause in failures],
            failed=len(summary.failed),
            advice=_advice(compared),
            sampled=len(compared),
            comparisons=comparisons,
            messages=[[printable(name), text] for name, text in self._messages],
        )
