"""The detector network's evidence, for each 8x8 cell, of a past that the file's own coding does not explain."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..denoisers.network import MULTIPLE, load_network
from ..denoisers.weights import WeightFiles
from ..picture.geometry import Box, spread_boxes
from ..solver.features import Past, detector_features
from .rectangles import best_rectangle, in_cells, in_pixels, snapped
from .view import View

CELL = 8
_BAND_ROWS = 256
_GLIMPSE, _GLIMPSE_PITCH = 64, 176
_SAMPLED_SIDE = 256
_MAPPED_AT_ONCE = 1_500_000  # pixels; a larger lossy picture is sampled first
_STRONGEST = 4.0  # log odds; no cell outvotes many others
_FEWEST_CELLS = 150
_MOST_PARTS = 24

# Mostly log odds, for a detector whose weights hold none of their own; see workflows/fitting/detection.py.
DEFAULT_THRESHOLDS: dict[str, tuple[float, ...]] = {
    # The mean that a finding needs, and what is added for one of few cells. A mistake costs a lossy picture a little
    # of its gain, but would change a lossless one. And among all rectangles, some look damaged by chance, as do
    # files with codings of which the detector has seen few.
    "lossless": (2.0, 25.0),
    "jpeg": (-0.4, 20.0),
    "custom jpeg": (1.0, 20.0),
    "webp": (1.0, 20.0),
    "part": (2.8, 12.0),
    "doubt": (-0.3, 2.0),  # between these means, a mix of both restorations has the least expected error
    "hint": (-0.7, 1.5),  # how far below what is needed the glimpses' mean may be; or what one of them must reach
    "window": (-2.0, 2.0),  # a part of the picture has no past below the first mean, and may have one above the second
    # A fine JPEG may be taken for one this many times as coarse, and scaled by a factor with this logarithm.
    "fine jpeg": (2.2, 0.15),
}


@dataclass(frozen=True)
class Damage:
    box: Box
    past: Past
    odds: float  # the mean of the cells' log odds
    is_convincing: bool  # they pass the detector's threshold


def _is_enough(odds: float, cells: int, needed: Sequence[float]) -> bool:
    least, for_few = needed
    return bool(cells >= _FEWEST_CELLS and odds > least + for_few / np.sqrt(cells))


def _bands(view: View, box: Box, padded: tuple[int, int]) -> Iterator[np.ndarray]:
    for top in range(0, padded[0], _BAND_ROWS):
        rows = min(_BAND_ROWS, padded[0] - top)
        rgb = view.rgb(Box(box.top + top, box.left, box.top + top + rows + 1, box.right).clipped(box))
        rgb = np.pad(rgb, ((0, 0), (0, rows + 1 - rgb.shape[1]), (0, padded[1] + 1 - rgb.shape[2])), mode="symmetric")
        for at in range(0, rows, 32):
            seen = detector_features(rgb[None, :, at : at + 33])
            yield from seen.reshape(-1, 4, *seen.shape[2:])


def _glimpse_starts(length: int, most: int) -> list[int]:
    count = min(max(round(length / _GLIMPSE_PITCH), 2), most)
    return [((2 * number + 1) * length // (2 * count) - _GLIMPSE // 2) // 16 * 16 for number in range(count)]


def _is_paper(plane: np.ndarray) -> bool:
    """Blank, or with print on it."""
    values = np.sort(plane[::3, ::3], axis=None)
    is_plain = np.count_nonzero(np.abs(values - values[len(values) // 2]) < 6) > 0.45 * len(values)
    return bool(is_plain and not 0 < values[-1] - values[0] < 100)


class Detector:
    """For one picture."""

    def __init__(self, view: View, weights: WeightFiles) -> None:
        self.view, self.network = view, load_network(weights, "detector")
        self.thresholds = DEFAULT_THRESHOLDS | self.network.weights.thresholds
        kind = "custom jpeg" if view.source.info.coding.tables == "custom" else view.setting.family
        self.needed = self.thresholds.get(kind, self.thresholds["part"])
        self._is_large = view.whole.area > _MAPPED_AT_ONCE and view.setting.family != "lossless"

    def _run(self, bands: Iterator[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        found = self.network(bands, shape, self.view.setting.conditions())
        found[0] = np.clip(found[0], -_STRONGEST, _STRONGEST)
        return found

    def map(self, box: Box) -> np.ndarray:
        """(4, rows, columns): the log odds, and the past's conditions."""
        height, width = (side + -side % (2 * MULTIPLE) for side in box.shape)
        found = self._run(_bands(self.view, box, (height, width)), (height // 2, width // 2))
        return found[:, : -(-box.shape[0] // CELL), : -(-box.shape[1] // CELL)]

    def _glimpses(self, may_map: bool) -> list[np.ndarray]:
        """Small windows all over the picture; and on a page, as many again of what is not paper."""
        view, side = self.view, _GLIMPSE + 1  # the features are differences
        tops, lefts = (_glimpse_starts(length, 4 if view.source.streamed else 12) for length in view.shape)
        found = [view.rgb(Box(y, x, y + side, x + side)) for y in tops for x in lefts]
        if may_map and not self._is_large and 2 * sum(_is_paper(rgb[1]) for rgb in found) > len(found):
            cells = itertools.product(*(range(0, length - _GLIMPSE, 48) for length in view.shape))
            boxes = [Box(y, x, y + side, x + side) for y, x in cells]
            pictured = [box for box in boxes if not _is_paper(view.luma[box.slices])]
            found += map(view.rgb, pictured[:: len(pictured) // len(found) + 1])
        return found

    def has_a_hint(self, *, may_map: bool) -> bool:
        """Most pictures have no past, and glimpses show that in a fraction of the time that a map takes."""
        if min(self.view.shape) < 2.5 * _GLIMPSE:
            return True
        glimpses, (margin, strong) = self._glimpses(may_map), self.thresholds["hint"]
        side_by_side = np.concatenate(detector_features(np.array(glimpses)), axis=1)
        odds = self._run(iter(side_by_side.reshape(-1, 4, *side_by_side.shape[1:])), side_by_side.shape[:2])[0]
        means = odds.reshape(len(odds), len(glimpses), -1).mean(axis=(0, 2))
        return bool(means.mean() > self.needed[0] + margin or means.max() > strong)

    def _summed_up(self, box: Box, maps: Sequence[np.ndarray], needed: Sequence[float]) -> Damage:
        cells = np.concatenate([each.reshape(4, -1) for each in maps], axis=1).astype(np.float64)
        conditions = np.average(cells[1:], axis=1, weights=1 / (1 + np.exp(-cells[0])))
        odds = float(cells[0].mean())
        certainty = round(float(np.interp(odds, self.thresholds["doubt"], (0, 1))), 2)
        past = replace(Past.from_conditions(*conditions.round(2).tolist()), certainty=certainty)
        return Damage(box, past, odds, _is_enough(odds, cells.shape[1], needed))

    def sampled(self, most: int = 4) -> tuple[Damage, list[float]]:
        """The picture as a whole, from up to `most` by `most` windows; and each window's mean log odds."""
        maps = [self.map(box) for box in spread_boxes(self.view.shape, _SAMPLED_SIDE, most)]
        return self._summed_up(self.view.whole, maps, self.needed), [float(each[0].mean()) for each in maps]

    def _mapped(self, taken: Sequence[Box]) -> list[Damage]:
        whole, found, parts = self.view.whole, self.map(self.view.whole), list[Damage]()
        scores, overall = found[0] - 0.5, self._summed_up(whole, [found], self.needed)
        for box in taken:
            scores[in_cells(box, CELL).slices] = -_STRONGEST
        while len(parts) < _MOST_PARTS and scores.max() > 0:
            cells, _ = best_rectangle(scores)
            if overall.is_convincing and not (taken or parts):
                outside = np.ones(scores.shape, bool)
                outside[cells.slices] = False
                if outside.mean() < 0.02 or found[0][outside].mean() > self.thresholds["window"][0]:
                    return [overall]
            box = in_pixels(cells, CELL).clipped(whole)
            part = self._summed_up(box, [found[:, *cells.slices]], self.thresholds["part"])
            if not part.is_convincing:
                break
            parts.append(replace(part, box=snapped(box, self.view.luma)))
            scores[in_cells(parts[-1].box, CELL).slices] = scores[cells.slices] = -_STRONGEST
        if not (parts or taken):
            return [replace(overall, is_convincing=False)]
        return [each for each in parts if min(each.box.shape) > CELL]

    def find(self, taken: Sequence[Box], *, may_map: bool) -> list[Damage]:
        """The damaged rectangles outside those that are `taken`; or the whole picture, convincing or not."""
        clean, suspect = self.thresholds["window"]
        if not may_map or (self._is_large and not taken):
            overall, windows = self.sampled()
            if overall.is_convincing and min(windows) > clean:
                return [overall]
            if not may_map or max(windows) < suspect:
                return [replace(overall, is_convincing=False)]
        return self._mapped(taken)
