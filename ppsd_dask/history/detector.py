"""The detector network's estimate, for each 8x8 cell, of the damage that lies beyond the file's own coding."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..denoisers.network import MULTIPLE, load_network
from ..denoisers.weights import WeightFiles
from ..geometry import Box, Grid, spread_boxes
from ..solver.features import Past, detector_features
from .rectangles import best_rectangle, in_cells, in_pixels, snapped
from .view import View

CELL = 8
_BAND_ROWS = 256
# The search widens only while there are signs of damage: from small windows, to a few large ones, to the whole image.
_SMALL, _SMALL_PITCH, _MOST_SMALL = 64, 176, 8
_LARGE, _MOST_LARGE, _FOLLOWED_UP = 256, 3, 3
_MAPPED_AT_ONCE = 800_000  # pixels, which is what the large windows would cover
_LARGEST_PAGE = 4_200_000  # pixels, in which pictures are looked for among the text
_STRONGEST = 4.0  # log odds; no cell outvotes many others
_FEWEST_CELLS = 150
_MOST_PARTS = 24

# Mostly mean log odds, for a detector whose weights hold none of their own; see workflows/fitting/detection.py.
DEFAULT_THRESHOLDS: dict[str, tuple[float, ...]] = {
    # What a finding needs, and what is added for one of few cells. Among all rectangles, some look damaged by chance.
    "lossless": (1.0, 15.0),
    "lossy": (-0.8, 10.0),
    "part": (2.8, 12.0),
    "doubt": (-0.8, 1.0),  # between these, the blind network's share of the result rises from nothing to all
    "hint": (-0.4, 1.5),  # how far below what is needed the small windows' mean may be; or what one of them must reach
    "region": (-2.0, 0.5),  # a part of the image is clean below the first; a rectangle grows by cells above the second
    # Damage goes beyond a hidden JPEG's if it is this many times as coarse, and coarser by this much.
    "beyond": (1.5, 3.0),
}


@dataclass(frozen=True)
class Damage:
    box: Box
    past: Past
    odds: float  # the mean of the cells' log odds


def _bands(view: View, box: Box, padded: tuple[int, int]) -> Iterator[np.ndarray]:
    for top in range(0, padded[0], _BAND_ROWS):
        rows = min(_BAND_ROWS, padded[0] - top)
        rgb = view.rgb(Box(box.top + top, box.left, box.top + top + rows + 1, box.right).clipped(box))
        rgb = np.pad(rgb, ((0, 0), (0, rows + 1 - rgb.shape[1]), (0, padded[1] + 1 - rgb.shape[2])), mode="symmetric")
        seen = detector_features(rgb)
        yield from seen.reshape(-1, 4, *seen.shape[1:])


def _window_starts(length: int, most: int) -> list[int]:
    count = min(max(round(length / _SMALL_PITCH), 2), most)
    return [((2 * number + 1) * length // (2 * count) - _SMALL // 2) // 16 * 16 for number in range(count)]


def _is_paper(plane: np.ndarray) -> bool:
    """Blank, or with print on it."""
    values = np.sort(plane[::3, ::3], axis=None)
    is_plain = np.count_nonzero(np.abs(values - values[len(values) // 2]) < 6) > 0.45 * len(values)
    return bool(is_plain and not 0 < values[-1] - values[0] < 100)


class Detector:
    """The search of one image. Unless it `may_map`, it gives one verdict for all of it, from sample windows."""

    def __init__(self, view: View, weights: WeightFiles, *, may_map: bool = False) -> None:
        self.view, self.network, self.may_map = view, load_network(weights, "detector"), may_map
        self.thresholds = DEFAULT_THRESHOLDS | self.network.weights.thresholds
        self.needed = self.thresholds["lossless" if view.setting.family == "lossless" else "lossy"]

    def _run(self, bands: Iterator[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        found = self.network(bands, shape, self.view.setting.conditions())
        found[0] = np.clip(found[0], -_STRONGEST, _STRONGEST)
        return found

    def map(self, box: Box) -> np.ndarray:
        """Return (4, rows, columns): the log odds, and the conditions of the earlier compression."""
        height, width = (side + -side % (2 * MULTIPLE) for side in box.shape)
        found = self._run(_bands(self.view, box, (height, width)), (height // 2, width // 2))
        return found[:, : -(-box.shape[0] // CELL), : -(-box.shape[1] // CELL)]

    @functools.cached_property
    def _small_windows(self) -> dict[Box, float]:
        """Return the mean log odds of windows all over the image; and on a page, of as many more that are not paper."""
        view, side = self.view, _SMALL + 1  # the features are differences
        tops, lefts = (_window_starts(length, 4 if view.source.streamed else _MOST_SMALL) for length in view.shape)
        windows = {(box := Box(y, x, y + side, x + side)): view.rgb(box) for y in tops for x in lefts}
        is_page = 2 * sum(_is_paper(rgb[1]) for rgb in windows.values()) > len(windows)
        if is_page and self.may_map and view.whole.area <= _LARGEST_PAGE:
            cells = itertools.product(*(range(0, length - _SMALL, 48) for length in view.shape))
            pictured = [
                box for y, x in cells if not _is_paper(view.luma[(box := Box(y, x, y + side, x + side)).slices])
            ]
            windows |= {box: view.rgb(box) for box in pictured[:: len(pictured) // len(windows) + 1]}
        side_by_side = np.concatenate([detector_features(each) for each in windows.values()], axis=1)
        odds = self._run(iter(side_by_side.reshape(-1, 4, *side_by_side.shape[1:])), side_by_side.shape[:2])[0]
        return dict(zip(windows, odds.reshape(len(odds), len(windows), -1).mean(axis=(0, 2)).tolist(), strict=True))

    @functools.cached_property
    def has_a_hint(self) -> bool:
        """Most images were compressed once, and small windows show that in a fraction of the time that a map takes."""
        if min(self.view.shape) < 2.5 * _SMALL:
            return True
        means, (margin, strong) = list(self._small_windows.values()), self.thresholds["hint"]
        return bool(np.mean(means) > self.needed[0] + margin or (self.may_map and max(means) > strong))

    def _damage(self, box: Box, maps: Sequence[np.ndarray], needed: Sequence[float]) -> list[Damage]:
        """Return the damage that these cells show of `box`, if they convince."""
        cells = np.concatenate([each.reshape(4, -1) for each in maps], axis=1).astype(np.float64)
        odds, (least, for_few) = float(cells[0].mean()), needed
        assured = odds - for_few / np.sqrt(cells.shape[1])
        if cells.shape[1] < _FEWEST_CELLS or assured <= least:
            return []
        conditions = np.average(cells[1:], axis=1, weights=1 / (1 + np.exp(-cells[0])))
        # A lossless file is changed only with proof, which leaves no doubt.
        share = 1 if self.view.setting.family == "lossless" else np.interp(assured, self.thresholds["doubt"], (0, 1))
        past = replace(Past.from_conditions(*conditions.round(2).tolist()), certainty=round(float(share), 1))
        return [Damage(box, past, odds)] if past.certainty else []

    @functools.cached_property
    def _large_windows(self) -> list[np.ndarray]:
        if self.view.whole.area <= _MAPPED_AT_ONCE:
            return [self.map(self.view.whole)]
        return [self.map(box) for box in spread_boxes(self.view.shape, _LARGE, _MOST_LARGE)]

    def overall(self) -> list[Damage]:
        """Return the damage of the image as a whole, if it has any."""
        return self._damage(self.view.whole, self._large_windows, self.needed)

    def zoom(self) -> float:
        """Return by how much the image was scaled since it was damaged, if it was."""
        odds, _, sizes, _ = np.concatenate([each.reshape(4, -1) for each in self._large_windows], axis=1)
        return Past.from_conditions(0, round(float(np.average(sizes, weights=1 / (1 + np.exp(-odds)))), 2), 1).zoom

    def beyond(self, coarseness: float) -> list[Damage]:
        """Return the whole image's damage, if a JPEG of this coarseness does not explain it."""
        factor, margin = self.thresholds["beyond"]
        found = self.overall() if self.has_a_hint else []
        return [each for each in found if each.past.coarseness > max(factor * coarseness, coarseness + margin)]

    def _has_a_damaged_part(self) -> bool:
        """Look around the small windows that hint most."""
        if min(self.view.shape) < 2.5 * _SMALL:
            return True
        hinting = sorted((-odds, box) for box, odds in self._small_windows.items() if odds > self.thresholds["hint"][1])
        for _, box in hinting[:_FOLLOWED_UP]:
            found = self.map(box.grown((_LARGE - _SMALL) // 2, Grid((16, 16))).clipped(self.view.whole))
            if self._damage(
                box,
                [found[:, *best_rectangle(found[0] - self.thresholds["region"][1])[0].slices]],
                self.thresholds["part"],
            ):
                return True
        return False

    def _parts(self, taken: Sequence[Box]) -> list[Damage]:
        whole, parts = self.view.whole, list[Damage]()
        found = self._large_windows[0] if whole.area <= _MAPPED_AT_ONCE else self.map(whole)
        scores, overall = found[0] - self.thresholds["region"][1], self._damage(whole, [found], self.needed)
        for box in taken:
            scores[in_cells(box, CELL).slices] = -_STRONGEST
        while len(parts) < _MOST_PARTS and scores.max() > 0:
            cells, _ = best_rectangle(scores)
            if overall and not (taken or parts):
                outside = np.ones(scores.shape, bool)
                outside[cells.slices] = False
                if outside.mean() < 0.02 or found[0][outside].mean() > self.thresholds["region"][0]:
                    break
            box = in_pixels(cells, CELL).clipped(whole)
            if not (part := self._damage(box, [found[:, *cells.slices]], self.thresholds["part"])):
                break
            parts.append(replace(part[0], box=snapped(box, self.view.luma)))
            scores[in_cells(parts[-1].box, CELL).slices] = scores[cells.slices] = -_STRONGEST
        return [each for each in parts if min(each.box.shape) > CELL] if parts or taken else overall

    def find(self, taken: Sequence[Box]) -> list[Damage]:
        """Return the damaged rectangles outside those that are `taken`; or the whole image, if all of it is damaged."""
        if not (taken or self.has_a_hint):
            return []
        if not self.may_map:
            return self.overall()
        if taken or self.view.whole.area <= _MAPPED_AT_ONCE:
            return self._parts(taken)
        is_even = min(each[0].mean() for each in self._large_windows) > self.thresholds["region"][0]
        if is_even and (overall := self.overall()):
            return overall
        return self._parts(taken) if self._has_a_damaged_part() else self.overall()
