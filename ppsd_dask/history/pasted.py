"""Where a hidden JPEG lies. One that was pasted into a page has its own grid and its own edges."""

from dataclasses import dataclass

import numpy as np

from ..codecs.jpeg_model import spectrum_of
from ..geometry import Box, sample_boxes
from ..picture.codings import JpegCoding
from ..solver.dct_cells import coarseness_of
from .hidden_jpeg import find_hidden_jpeg
from .palette_jpeg import find_jpeg_under_palette, is_far_from_lattice
from .rectangles import best_rectangle, in_cells, in_pixels
from .view import View

_WINDOW = 32
_FEWEST_BLOCKS = 20
_RESAVED_BELOW = 7.0  # the coarseness of quality 75; a coarser save wipes out the earlier lattice
_MOST_PICTURES, _MOST_MISSES = 48, 4
_HIGHEST_WAVE = np.cos(np.pi * 7 * (2 * np.arange(8) + 1) / 16).astype(np.float32) / 2


@dataclass(frozen=True)
class Fit:
    """How each whole block on a coding's grid agrees with it."""

    offset: tuple[int, int]
    scores: np.ndarray  # above 0 where a block speaks for the coding, and below where against
    is_foreign: np.ndarray  # plainly drawn afterwards

    @classmethod
    def of(cls, view: View, coding: JpegCoding, resaved: np.ndarray | None) -> "Fit":
        (y, x), steps = (each % 8 for each in coding.offset), coding.steps[0]
        rows, columns, coarseness = (view.shape[0] - y) // 8, (view.shape[1] - x) // 8, coarseness_of(steps)
        # Fine steps tell little at low frequencies; at high ones, a later JPEG has worn the lattice away.
        used = np.s_[..., :8, :8] if coarseness < 8 and resaved is None else np.s_[..., :4, :4]
        noise = 0.65 + (0.03 * coarseness) ** 2 + (0 if resaved is None else np.mean(resaved[:4, :4] ** 2) / 4)
        parts = []
        for top in range(0, rows, 64):
            band = in_pixels(Box(top, 0, min(top + 64, rows), columns), 8, (y, x))
            spectrum = spectrum_of(view.luma[band.slices])
            indices = np.rint(spectrum / steps)
            misfit = np.sqrt(np.mean(np.square(spectrum - indices * steps)[used], axis=(2, 3)))
            is_clipped = view.is_clipped[band.slices].reshape(-1, 8, columns, 8).any(axis=(1, 3))
            is_flat = np.abs(spectrum.reshape(-1, columns, 64)[..., 1:]).max(axis=2) < 1.5
            has_detail = indices.reshape(-1, columns, 64)[..., 1:].any(axis=2)
            parts.append((misfit, is_clipped, is_flat, has_detail, indices[..., 0, 0]))
        misfit, is_clipped, is_flat, has_detail, level = map(np.concatenate, zip(*parts, strict=True))
        limit = np.sqrt(noise) + 0.08 * coarseness * is_clipped
        fits = misfit < limit
        # A flat block says something only as a step in a coded gradient: a page's background is flat too.
        is_step, is_level = np.zeros_like(fits), fits & is_flat
        for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            found = is_level[one] & is_level[other] & (np.abs(level[one] - level[other]) == 1)
            is_step[one] |= found
            is_step[other] |= found
        is_sure = fits & has_detail & (misfit < np.sqrt(noise))
        cases = [is_sure, is_step, fits | (is_flat & is_clipped), is_flat, is_clipped & (misfit < 2 * limit)]
        scores = np.select(cases, [1, 0.5, -0.002, -0.5, -0.1], -1)
        return cls((y, x), scores, ~is_flat & (misfit > 2.2 * limit))

    def against(self, outside: Box) -> int:
        """How many blocks beyond a rectangle of blocks speak against the coding."""
        return int((self.scores <= -0.5).sum() - (self.scores[outside.slices] <= -0.5).sum())


@dataclass(frozen=True)
class HiddenJpeg:
    box: Box
    coding: JpegCoding
    drawn_over: np.ndarray | None = None  # of bool, for the whole picture's blocks
    offset: tuple[int, int] = (0, 0)  # of those blocks


def _in_runs(is_foreign: np.ndarray) -> np.ndarray | None:
    """Saturated colours that were clipped spoil a few blocks of any JPEG; a caption spoils whole runs of them."""
    found = is_foreign & (np.roll(is_foreign, 1, axis=1) | np.roll(is_foreign, -1, axis=1))
    return found if found.any() else None


def _phases(luma: np.ndarray) -> np.ndarray:
    """For each window, the column at which blocks seem to start, or -1. There the highest wave vanishes."""
    rows, columns = len(luma) // _WINDOW, (luma.shape[1] - 7) // _WINDOW
    costs = np.empty((rows, columns, 8), np.float32)
    for row in range(rows):
        band = luma[row * _WINDOW : (row + 1) * _WINDOW : 2]
        wave = np.square(sum(weight * band[:, at : at + columns * _WINDOW] for at, weight in enumerate(_HIGHEST_WAVE)))
        costs[row] = (wave / (wave + 0.5)).reshape(len(band), columns, -1, 8).mean(axis=(0, 2))
    ordered = np.sort(costs, axis=2)
    return np.where(ordered[..., 0] < 0.8 * ordered[..., 1] - 0.01, costs.argmin(axis=2), -1)


def _grids(luma: np.ndarray) -> np.ndarray:
    across, down = _phases(luma), _phases(luma.T).T
    shared = np.s_[: down.shape[0], : across.shape[1]]
    return np.where((across[shared] >= 0) & (down[shared] >= 0), 8 * down[shared] + across[shared], -1)


def _coding_in(view: View, box: Box, resaved: np.ndarray | None) -> JpegCoding | None:
    box = box._replace(top=box.top // 32 * 32, left=box.left // 32 * 32)  # so that offsets hold for the whole picture
    windows = [each.moved(box) for each in sample_boxes(box.shape)]
    return find_hidden_jpeg([(each, view.channels(each)) for each in windows[::2]], resaved)


def _place(view: View, coding: JpegCoding, resaved: np.ndarray | None, taken: list[HiddenJpeg]) -> HiddenJpeg | None:
    fit = Fit.of(view, coding, resaved)
    scores = fit.scores.copy()
    for each in taken:
        scores[in_cells(each.box, 8, fit.offset).slices] = -1
    blocks, total = best_rectangle(scores)
    if total < _FEWEST_BLOCKS:
        return None
    # Blocks that the picture's edge or a page cuts through fit no coding, so only what lies beyond them counts.
    is_whole = not taken and fit.against(blocks) <= 0.01 * blocks.area
    box = view.whole if is_whole else in_pixels(blocks, 8, fit.offset)
    if not is_whole and (again := _coding_in(view, box, resaved)) and again.offset[0] % 8 == fit.offset[0]:
        coding = again if again.offset[1] % 8 == fit.offset[1] else coding  # chroma, this time without the page's
    return HiddenJpeg(box, coding, _in_runs(fit.is_foreign), fit.offset)


def _find_pasted(view: View, whole: JpegCoding | None, resaved: np.ndarray | None) -> list[HiddenJpeg]:
    """`whole` is what samples of the whole picture showed."""
    found = [first] if whole and (first := _place(view, whole, resaved, [])) else []
    if (found and found[0].box == view.whole) or min(view.shape) < 2 * _WINDOW:
        return found
    grids, misses = _grids(view.luma), 0
    if resaved is not None:
        grids[grids == 0] = -1  # the last JPEG's own
    while len(found) < _MOST_PICTURES and misses < _MOST_MISSES:
        for each in found:
            grids[in_cells(each.box, _WINDOW).slices] = -1
        counts = np.bincount(grids[grids >= 0], minlength=1)
        if counts.max() < 3:
            break
        windows, total = best_rectangle(np.where(grids == counts.argmax(), 1, -0.25))
        coding = _coding_in(view, in_pixels(windows, _WINDOW), resaved) if total >= 3 else None
        pasted = coding and _place(view, coding, resaved, found)
        found += [pasted] if pasted else []
        misses += total >= 3 and not pasted
        grids[windows.slices if total >= 3 else grids == counts.argmax()] = -1
    return found


def find_hidden_jpegs(view: View, *, may_map: bool) -> tuple[HiddenJpeg, ...]:
    """Return the JPEGs whose tables and grid can still be read off the pixels."""
    source, boxes, resaved = view.source, sample_boxes(view.shape), None
    if view.setting.family == "jpeg":
        resaved, boxes = view.setting.steps[0], boxes[::2]
        if source.streamed or coarseness_of(resaved) >= _RESAVED_BELOW or 64 % max(source.grid.size):
            return ()
    elif not source.info.unchanged:
        return ()
    samples = [(box, view.channels(box)) for box in boxes]
    whole = find_hidden_jpeg(samples, resaved)
    # A fine JPEG is nearly always just that, and must not pay for a search all over.
    found = _find_pasted(view, whole, resaved) if may_map and (resaved is None or whole) else []
    if whole and not found:
        return (HiddenJpeg(view.whole, whole),)
    # Under a palette, only an image's plainest parts still fit exactly.
    if resaved is None and not (found and found[0].box == view.whole) and (coding := find_jpeg_under_palette(samples)):
        offset = coding.offset[0] % 8, coding.offset[1] % 8
        drawn_over = _in_runs(is_far_from_lattice(view.luma, offset, coding.steps[0])) if may_map else None
        return (HiddenJpeg(view.whole, coding, drawn_over, offset),)
    return tuple(each for each in found if min(each.box.shape) > 8)  # a ruled line can fit a lattice by chance
