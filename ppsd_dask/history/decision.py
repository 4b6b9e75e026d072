"""The second step: from measurements to a verdict, with no look at the picture. When unsure, leave it as it is."""

import math
from dataclasses import dataclass

from ..solver.dct_cells import coarseness_of
from ..solver.features import Past
from .detector import Damage
from .looks import Looks
from .measurements import LOW_QUALITY, Measurements, Suspect, is_too_fine
from .pasted import HiddenJpeg
from .trial import Trial

_SMALLEST_FRAME = 240**2  # pixels; video leaves no grid, and in less, a soft picture can pass for it
_FEWEST_LEVELS = 24
_USUAL_ONES = 1.4  # plain rounding leaves a `ones_ratio` above this
# A file's own coding drowns a past that is finer than this many of its steps.
_DROWNED_BELOW = {
    "jpeg": 0.5,  # its blocks leave those of a past in view
    "custom jpeg": 1.5,  # tables such as Motion JPEG's are coarser than their first steps suggest
    "other": 1.0,
}


@dataclass(frozen=True)
class Verdict:
    jpegs: tuple[HiddenJpeg, ...] = ()  # to be restored from their own coefficients
    damaged: tuple[Damage, ...] = ()  # to be restored by the blind network
    fine_jpeg: HiddenJpeg | None = None  # was found, and is taken for the original
    refused: Trial | None = None  # of a correction that would move the mean
    doubtful: Damage | None = None  # left alone, though the user may know better


def moves_the_mean(trial: Trial) -> bool:
    """Coding keeps a picture's mean, so a correction that moves it has misread the picture."""
    return abs(trial.shift) > min(1.5, 0.05 * trial.deviation, 0.03 * trial.mean) + 0.01


def could_be_damaged(looks: Looks, past: Past) -> bool:
    is_drawn = looks.grain <= 0.2  # pixel art, heat maps and charts are made of rectangles
    is_screentone = looks.periodic_share > 0.2 and looks.periodic_amplitude > 28
    is_too_faint = looks.span < max(_FEWEST_LEVELS, past.coarseness / 2)  # such a coding would have left it flat
    return not (is_drawn or looks.repeats_exactly or is_screentone or is_too_faint)


def _has_misleading_tables(past: Past, found: Measurements) -> bool:
    """A JPEG's custom tables can pass for a past, unless that was scaled."""
    return found.ones_ratio is not None and abs(math.log(past.zoom)) <= 0.25


def _may_be_own_damage(past: Past, found: Measurements) -> bool:
    codec, is_misleading = found.coding.codec, _has_misleading_tables(past, found)
    kind = "other" if codec != "jpeg" else "custom jpeg" if is_misleading else "jpeg"
    is_drowned = past.coarseness < _DROWNED_BELOW[kind] * (found.coding.step or 0)
    smooths_alike = past.blockiness <= 0.5 and codec in ("jpeg2000", "avif", "hevc")  # as video does
    drops_at_will = kind == "custom jpeg" and (found.ones_ratio or 0) < _USUAL_ONES  # as Guetzli does
    return is_drowned or smooths_alike or drops_at_will


def _is_worth_undoing(past: Past, found: Measurements, fine_jpeg: HiddenJpeg | None) -> bool:
    """In a lossy file."""
    ratio, scaling = found.fine_jpeg_doubt
    is_scaled = abs(math.log(past.zoom)) > scaling
    least = ratio * coarseness_of(fine_jpeg.coding.steps[0]) if fine_jpeg and not is_scaled else 0
    return past.coarseness >= max(LOW_QUALITY, least) and not _may_be_own_damage(past, found)


def _is_sure(damage: Damage, found: Measurements) -> bool:
    may_be_soft = found.is_lossless and damage.past.blockiness <= 0.5 and damage.box.area < _SMALLEST_FRAME
    return damage.is_convincing and not may_be_soft


def decide(found: Measurements) -> Verdict:
    jpegs = tuple(each for each in found.jpegs if not is_too_fine(each, found.coding))
    fine_jpeg = found.jpegs[0] if found.jpegs and not jpegs else None
    plausible: list[Suspect] = [
        each
        for each in found.suspects
        if could_be_damaged(each.looks, each.damage.past)
        and (found.is_lossless or _is_worth_undoing(each.damage.past, found, fine_jpeg))
    ]
    sure = [each for each in plausible if _is_sure(each.damage, found)]
    refused = next((each.trial for each in sure if moves_the_mean(each.trial)), None)
    damaged = tuple(each.damage for each in sure if not moves_the_mean(each.trial))
    unsure = [each.damage for each in plausible if not (sure or jpegs or moves_the_mean(each.trial))]
    return Verdict(jpegs, damaged, fine_jpeg, refused, next(iter(unsure), None))
