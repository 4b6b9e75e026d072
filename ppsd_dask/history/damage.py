"""The damage map: for each 8x8 cell, the detector's evidence of a past that the file's own coding does not explain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..denoisers.network import MULTIPLE, load_network
from ..denoisers.weights import WeightFiles
from ..picture.geometry import Box, spread_boxes
from ..solver.features import Past, Setting, detector_features
from ..solver.learned import setting_of
from .rectangles import best_rectangle, in_cells, in_pixels, snapped
from .view import View

CELL = 8
_BAND_ROWS = 256
_SCREEN_SIDE = 256
_STRIP_ROWS, _STRIP_PITCH = 96, 256
_HINTED = -1.0  # the mean log odds of the strips, from which the whole map is worth its time
_MAPPED_AT_ONCE = 1_500_000  # pixels; a larger lossy picture is screened first
_STRONGEST = 4.0  # log odds; no cell outvotes many others
_CLEAN = -2.0  # a mean below this shows that a part of the picture has no past
_FEWEST_CELLS = 150
_SMALLEST_FRAME = 240**2  # pixels; video leaves no grid, and in less, a soft picture can pass for it
_MOST_REGIONS = 24
# The mean log odds that a finding needs, and what is added for one of few cells: see workflows/fitting/detection.py.
# A mistake costs a lossy picture a little of its gain, but would change a lossless one. And among all rectangles,
# some look damaged by chance, as do coarse files of the other codecs, of which the detector has seen few.
_NEEDED = {"lossless": (2.0, 25.0), "jpeg": (-0.4, 20.0), "webp": (1.0, 20.0), "part": (2.8, 12.0)}
_IN_DOUBT = (-0.3, 2.0)  # between these, a mix of both restorations has the least expected error
_LEAST_GRAIN = 0.2
_LONGEST_PERIOD = 32


@dataclass(frozen=True)
class Damage:
    box: Box
    past: Past
    odds: float  # the mean of the cells' log odds

    @property
    def confidence(self) -> float:
        return 1 / (1 + np.exp(-self.odds))


def setting_for(view: View) -> Setting:
    source, corner = view.source, Box(0, 0, 1, 1)
    patch = source.loader(source.window(corner))()
    return setting_of(patch.planes[: source.info.colour_channels], source.info.colour_channels, patch.colour.has_chroma)


def _bands(view: View, box: Box, padded: tuple[int, int]) -> Iterator[np.ndarray]:
    for top in range(0, padded[0], _BAND_ROWS):
        rows = min(_BAND_ROWS, padded[0] - top)
        rgb = view.rgb(Box(box.top + top, box.left, box.top + top + rows + 1, box.right).clipped(box))
        rgb = np.pad(rgb, ((0, 0), (0, rows + 1 - rgb.shape[1]), (0, padded[1] + 1 - rgb.shape[2])), mode="symmetric")
        for at in range(0, rows, 32):
            seen = detector_features(rgb[None, :, at : at + 33])
            yield from seen.reshape(-1, 4, *seen.shape[2:])


def damage_map(view: View, box: Box, setting: Setting, weights: WeightFiles) -> np.ndarray:
    """(4, rows, columns): the log odds, and the past's conditions."""
    height, width = (side + -side % (2 * MULTIPLE) for side in box.shape)
    found = load_network(weights, "detector")(
        _bands(view, box, (height, width)), (height // 2, width // 2), setting.conditions()
    )
    found[0] = np.clip(found[0], -_STRONGEST, _STRONGEST)
    return found[:, : -(-box.shape[0] // CELL), : -(-box.shape[1] // CELL)]


def _summed_up(box: Box, maps: Sequence[np.ndarray]) -> Damage:
    cells = np.concatenate([each.reshape(4, -1) for each in maps], axis=1).astype(np.float64)
    conditions = np.average(cells[1:], axis=1, weights=1 / (1 + np.exp(-cells[0])))
    odds = float(cells[0].mean())
    share = round(float(np.interp(odds, _IN_DOUBT, (0, 1))), 2)
    return Damage(box, replace(Past.from_conditions(*conditions.round(2).tolist()), certainty=share), odds)


def _is_enough(odds: float, cells: int, case: str) -> bool:
    least, for_few = _NEEDED.get(case, _NEEDED["part"])
    return cells >= _FEWEST_CELLS and odds > least + for_few / np.sqrt(cells)


def _is_drawn(view: View, box: Box) -> bool:
    """Pixel art, heat maps and charts are made of rectangles, so few pixels differ from both of two neighbours."""
    across = down = both = 0
    for window in spread_boxes(box.shape, _SCREEN_SIDE, 3):
        rgb = view.rgb(window.moved(box))
        steps = (rgb[:, 1:, 1:] != rgb[:, 1:, :-1]).any(axis=0), (rgb[:, 1:, 1:] != rgb[:, :-1, 1:]).any(axis=0)
        across, down, both = across + steps[0].sum(), down + steps[1].sum(), both + (steps[0] & steps[1]).sum()
    return both <= _LEAST_GRAIN * (across + down - both)


def _is_pattern(view: View, box: Box) -> bool:
    """It repeats exactly, which nothing does that has been through a codec and a filter."""
    windows = [view.rgb(each.moved(box)) for each in spread_boxes(box.shape, _SCREEN_SIDE, 2)]
    return any(
        all(np.array_equal(rgb[..., period:], rgb[..., :-period]) and np.ptp(rgb[1]) for rgb in windows)
        for period in range(1, min(_LONGEST_PERIOD, box.shape[1] // 3) + 1)
    )


def screen(view: View, setting: Setting, weights: WeightFiles) -> tuple[Damage, list[float]]:
    """The picture as a whole, from up to 16 windows; and each window's mean log odds."""
    maps = [damage_map(view, box, setting, weights) for box in spread_boxes(view.shape, _SCREEN_SIDE, 4)]
    return _summed_up(Box.around(view.shape), maps), [float(each[0].mean()) for each in maps]


def _has_a_hint(view: View, setting: Setting, weights: WeightFiles) -> bool:
    """Most lossy pictures have no past, and strips across them show that in a third of the time."""
    height, width = view.shape
    count, side = round(height / _STRIP_PITCH), _STRIP_ROWS // CELL
    tops = [((2 * number + 1) * height // (2 * count) - _STRIP_ROWS // 2) // 16 * 16 for number in range(count)]
    if not tops:
        return True
    odds = np.array([damage_map(view, Box(top, 0, top + _STRIP_ROWS, width), setting, weights)[0] for top in tops])
    squares = (odds[..., at : at + side].mean(axis=(1, 2)).max() for at in range(0, odds.shape[2], side // 2))
    return bool(odds.mean() > _HINTED or max(squares) > 2)


def _regions(view: View, found: np.ndarray, setting: Setting, taken: Sequence[Box]) -> list[Damage]:
    whole, scores, regions = Box.around(view.shape), found[0] - 0.5, list[Damage]()
    for box in taken:
        scores[in_cells(box, CELL).slices] = -_STRONGEST
    while len(regions) < _MOST_REGIONS and scores.max() > 0:
        cells, _ = best_rectangle(scores)
        outside = np.ones(scores.shape, bool)
        outside[cells.slices] = False
        is_all = not (taken or regions) and (outside.sum() < 0.02 * outside.size or found[0][outside].mean() > _CLEAN)
        if is_all and _is_enough(found[0].mean(), outside.size, setting.family):
            return [_summed_up(whole, [found])]
        damage = _summed_up(in_pixels(cells, CELL).clipped(whole), [found[:, *cells.slices]])
        if not _is_enough(damage.odds, cells.area, "part"):
            break
        regions.append(Damage(snapped(damage.box, view.luma), damage.past, damage.odds))
        scores[in_cells(regions[-1].box, CELL).slices] = scores[cells.slices] = -_STRONGEST
    return [each for each in regions if not each.box.is_empty]


def _candidates(
    view: View, setting: Setting, weights: WeightFiles, taken: Sequence[Box], *, may_map: bool
) -> list[Damage]:
    whole = Box.around(view.shape)
    if not may_map or (whole.area > _MAPPED_AT_ONCE and setting.family != "lossless" and not taken):
        damage, windows = screen(view, setting, weights)
        cells = min(whole.area, len(windows) * _SCREEN_SIDE**2) // CELL**2
        if _is_enough(damage.odds, cells, setting.family) and min(windows) > _CLEAN:
            return [damage]
        if not may_map or max(windows) < 2:
            return []
    elif setting.family != "lossless" and not taken and not _has_a_hint(view, setting, weights):
        return []
    return _regions(view, damage_map(view, whole, setting, weights), setting, taken)


def find_damage(
    view: View, setting: Setting, weights: WeightFiles, taken: Sequence[Box], *, may_map: bool
) -> list[Damage]:
    """Outside the boxes that are `taken`. A picture that is too large to map gets one verdict, or none."""
    found = _candidates(view, setting, weights, taken, may_map=may_map)
    if setting.family == "lossless":
        found = [each for each in found if each.past.blockiness > 0.5 or each.box.area >= _SMALLEST_FRAME]
    return [each for each in found if not (_is_drawn(view, each.box) or _is_pattern(view, each.box))]
