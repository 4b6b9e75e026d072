"""The damage map: for each 8x8 cell, the detector's evidence of a past that the file's own coding does not explain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..denoisers.network import MULTIPLE, load_network
from ..denoisers.weights import WeightFiles
from ..picture.geometry import Box, spread_boxes
from ..solver.evidence import Past, Setting, detector_features
from ..solver.learned import setting_of
from .rectangles import best_rectangle, in_cells, in_pixels, snapped
from .view import View

CELL = 8
_BAND_ROWS = 256
_SCREEN_SIDE = 256
_MAPPED_AT_ONCE = 1_500_000  # pixels; a larger lossy picture is screened first
_STRONGEST = 4.0  # log odds; no cell outvotes many others
_CLEAN = -2.0  # a mean below this shows that a part of the picture has no past
_FEWEST_CELLS = 100
_MOST_REGIONS = 24
# The mean log odds that a finding needs, and what is added for one of few cells: see workflows/fitting/detection.py.
_NEEDED = {"lossless": (0.5, 30.0), "lossy": (0.0, 20.0)}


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
    return Damage(box, Past.from_conditions(*conditions.round(2).tolist()), float(cells[0].mean()))


def _is_enough(odds: float, cells: int, setting: Setting) -> bool:
    least, for_few = _NEEDED["lossless" if setting.family == "lossless" else "lossy"]
    return cells >= _FEWEST_CELLS and odds > least + for_few / np.sqrt(cells)


def screen(view: View, setting: Setting, weights: WeightFiles) -> tuple[Damage, list[float]]:
    """The picture as a whole, from up to 16 windows; and each window's mean log odds."""
    maps = [damage_map(view, box, setting, weights) for box in spread_boxes(view.shape, _SCREEN_SIDE, 4)]
    return _summed_up(Box.around(view.shape), maps), [float(each[0].mean()) for each in maps]


def _regions(view: View, found: np.ndarray, setting: Setting, taken: Sequence[Box]) -> list[Damage]:
    whole, scores, regions = Box.around(view.shape), found[0] - 0.5, list[Damage]()
    for box in taken:
        scores[in_cells(box, CELL).slices] = -_STRONGEST
    while len(regions) < _MOST_REGIONS and scores.max() > 0:
        cells, _ = best_rectangle(scores)
        outside = np.ones(scores.shape, bool)
        outside[cells.slices] = False
        is_all = not (taken or regions) and (outside.sum() < 0.02 * outside.size or found[0][outside].mean() > _CLEAN)
        if is_all and _is_enough(found[0].mean(), outside.size, setting):
            return [_summed_up(whole, [found])]
        damage = _summed_up(in_pixels(cells, CELL).clipped(whole), [found[:, *cells.slices]])
        # Among all rectangles, some look damaged by chance; so a part needs more than the whole would.
        if not _is_enough(damage.odds - 1, cells.area, setting):
            break
        regions.append(Damage(snapped(damage.box, view.luma), damage.past, damage.odds))
        scores[in_cells(regions[-1].box, CELL).slices] = scores[cells.slices] = -_STRONGEST
    return [each for each in regions if not each.box.is_empty]


def find_damage(
    view: View, setting: Setting, weights: WeightFiles, taken: Sequence[Box], *, may_map: bool
) -> list[Damage]:
    """Outside the boxes that are `taken`. A picture that is too large to map gets one verdict, or none."""
    whole = Box.around(view.shape)
    if not may_map or (whole.area > _MAPPED_AT_ONCE and setting.family != "lossless" and not taken):
        damage, windows = screen(view, setting, weights)
        cells = min(whole.area, len(windows) * _SCREEN_SIDE**2) // CELL**2
        if _is_enough(damage.odds, cells, setting) and min(windows) > _CLEAN:
            return [damage]
        if not may_map or max(windows) < 2:
            return []
    return _regions(view, damage_map(view, whole, setting, weights), setting, taken)
