"""Decide which earlier compression to undo: hidden JPEGs by their own coefficients, and the rest blindly."""

import functools
from dataclasses import dataclass

from ..denoisers.weights import WeightFiles
from ..picture.pasts import PastSource
from ..picture.source import NO_CODING
from ..solver.dct_cells import coarseness_of
from ..solver.features import FAMILIES
from .detector import Damage, Detector
from .mean_shift import MeanShift, measure_mean_shift
from .pasted import HiddenJpeg, find_hidden_jpegs
from .scaled_jpeg import shows_a_scaled_jpeg
from .view import View


@dataclass(frozen=True)
class Verdict:
    jpegs: tuple[HiddenJpeg, ...] = ()  # to be restored from their own coefficients
    damaged: tuple[Damage, ...] = ()  # to be restored by the blind network
    refused: MeanShift | None = None  # of a correction that has misread the image
    unproven: Damage | None = None  # left alone, though the user may know better


def decide(view: View, weights: WeightFiles | None, *, may_map: bool) -> Verdict:
    """Without `weights`, only the exact search is made. Unless it `may_map`, only sample windows are looked at."""
    info = view.source.info
    if not weights or view.setting.family not in FAMILIES:
        return Verdict(find_hidden_jpegs(view, may_map=may_map))
    detector = Detector(view, weights, may_map=may_map)
    # In a lossless file, the exact search also finds JPEGs that are too fine or too small to give a hint.
    jpegs = find_hidden_jpegs(view, may_map=may_map) if info.unchanged or detector.has_a_hint else ()
    if jpegs and jpegs[0].box == view.whole:
        found = detector.beyond(coarseness_of(jpegs[0].coding.steps[0]))
    else:
        found = detector.find([each.box for each in jpegs])
        # Clean data can fool the detector but has no quantiser's lattice, so a lossless file needs that as proof.
        if info.unchanged == NO_CODING:
            proven = [each for each in found if shows_a_scaled_jpeg(view, each.box, each.past.zoom)]
            if found and not (proven or jpegs):
                return Verdict(unproven=found[0])
            found = proven
    shifts = [
        measure_mean_shift(view, each.box, functools.partial(PastSource, past=each.past), weights) for each in found
    ]
    damaged = tuple(each for each, shift in zip(found, shifts, strict=True) if not shift.is_too_large)
    is_replaced = damaged and damaged[0].box == view.whole
    return Verdict(() if is_replaced else jpegs, damaged, next((each for each in shifts if each.is_too_large), None))
