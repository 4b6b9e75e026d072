"""The first step: measure what a picture's pixels show of their past, as plain values."""

import functools
from dataclasses import dataclass

from ..denoisers.weights import WeightFiles
from ..picture.facts import CodingFacts
from ..picture.geometry import sample_boxes
from ..picture.pasts import PastSource
from ..picture.source import NO_CODING
from ..solver.dct_cells import coarseness_of
from ..solver.features import FAMILIES
from .detector import DEFAULT_THRESHOLDS, Damage, Detector
from .hidden_jpeg import find_hidden_jpeg
from .looks import Looks, looks_of, ones_ratio
from .palette_jpeg import find_jpeg_under_palette
from .pasted import HiddenJpeg, find_pasted
from .trial import Trial, try_correction
from .view import View

LOW_QUALITY = 9.5  # the coarseness of quality 60; a finer JPEG may well be the original that its owner wants back
NOTABLE_ODDS = 1.0  # from which damage that does not convince is still worth a word
_RESAVED_BELOW = 7.0  # the coarseness of quality 75; a coarser save wipes out the earlier lattice


@dataclass(frozen=True)
class Suspect:
    """What the detector takes for damage, with what might speak against undoing it."""

    damage: Damage
    looks: Looks
    trial: Trial


@dataclass(frozen=True)
class Measurements:
    coding: CodingFacts  # the file's own
    is_lossless: bool
    jpegs: tuple[HiddenJpeg, ...] = ()
    suspects: tuple[Suspect, ...] = ()
    ones_ratio: float | None = None  # for a JPEG with custom tables; see `looks.ones_ratio`
    fine_jpeg_doubt: tuple[float, ...] = DEFAULT_THRESHOLDS["fine jpeg"]  # how far the detector may misjudge one


def hidden_jpegs(view: View, *, may_map: bool) -> list[HiddenJpeg]:
    """Those whose tables and grid can still be read off the pixels."""
    source, boxes, resaved = view.source, sample_boxes(view.shape), None
    if view.setting.family == "jpeg":
        resaved, boxes = view.setting.steps[0], boxes[::2]
        if source.streamed or coarseness_of(resaved) >= _RESAVED_BELOW or 64 % max(source.grid.size):
            return []
    elif not source.info.unchanged:
        return []
    samples = [(box, view.channels(box)) for box in boxes]
    whole = find_hidden_jpeg(samples, resaved)
    # A fine JPEG is nearly always just that, and must not pay for a search all over.
    is_worth_mapping = resaved is None or (whole and coarseness_of(whole.steps[0]) >= LOW_QUALITY)
    found = find_pasted(view, whole, resaved) if may_map and is_worth_mapping else []
    if whole and not found:
        return [HiddenJpeg(view.whole, whole)]
    # Under a palette, only a picture's plainest parts still fit exactly.
    is_exact = found and found[0].box == view.whole
    if resaved is None and not is_exact and (jpeg := find_jpeg_under_palette(view, samples, may_map=may_map)):
        return [jpeg]
    return [each for each in found if min(each.box.shape) > 8]  # a ruled line can fit a lattice by chance


def is_too_fine(jpeg: HiddenJpeg, coding: CodingFacts) -> bool:
    return coding.codec == "jpeg" and coarseness_of(jpeg.coding.steps[0]) < LOW_QUALITY


def suspect_of(view: View, damage: Damage, weights: WeightFiles) -> Suspect:
    trial = try_correction(view, damage.box, functools.partial(PastSource, past=damage.past), weights)
    return Suspect(damage, looks_of(view, damage.box), trial)


def measure(view: View, weights: WeightFiles | None, *, may_map: bool) -> Measurements:
    """Without `weights`, only the exact search is made. Unless it `may_map`, only windows are looked at."""
    info, family = view.source.info, view.setting.family
    detector = Detector(view, weights) if weights and family in FAMILIES else None
    has_a_hint = functools.cache(lambda: not detector or detector.has_a_hint(may_map=may_map))
    # In a lossless file, the exact search finds JPEGs that are too fine or too small to give a hint.
    jpegs = hidden_jpegs(view, may_map=may_map) if info.unchanged or has_a_hint() else []
    taken, suspects = [each.box for each in jpegs if not is_too_fine(each, info.coding)], []
    if weights and detector and view.whole not in taken and (taken or has_a_hint()):
        found = detector.find(taken, may_map=may_map)
        suspects = [suspect_of(view, each, weights) for each in found if each.is_convincing or each.odds > NOTABLE_ODDS]
    ratio = ones_ratio(view) if suspects and info.coding.tables == "custom" else None
    doubt = (detector.thresholds if detector else DEFAULT_THRESHOLDS)["fine jpeg"]
    return Measurements(info.coding, info.unchanged == NO_CODING, tuple(jpegs), tuple(suspects), ratio, doubt)
