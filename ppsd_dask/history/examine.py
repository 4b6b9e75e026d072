"""Give a source the compression history that its pixels show, or that the user says it has.

Every verdict is reached once for the whole picture, so it does not depend on tiles or workers.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..codecs.jpeg import Jpeg
from ..denoisers.weights import WeightFiles
from ..geometry import Box, sample_boxes
from ..picture.codings import JpegCoding, RecodedCoding
from ..picture.colour import SEPARATE
from ..picture.pasts import Inset, InsetSource, PastSource, StoredCoding, recoded
from ..picture.pixels import rate_of
from ..picture.source import NO_CODING, Source, Validity
from ..solver.dct_cells import coarseness_of
from ..solver.dither import measure_step
from ..solver.features import FAMILIES, Past
from . import wording
from .decision import Verdict, decide
from .detector import Detector
from .mean_shift import measure_mean_shift
from .pasted import HiddenJpeg, find_hidden_jpegs
from .rectangles import in_cells, in_pixels
from .view import View
from .wording import coarseness_at, round_quality

_MAPPED_PIXELS = 17_000_000  # the most that is searched all over; a larger picture is only sampled
_PLAIN_TO_SEE = 9.5  # the coarseness of quality 60


def _can_be_searched(source: Source) -> bool:
    return source.info.colour != "cmyk" and min(source.info.shape) >= 32


def _spared(read: Callable[[], np.ndarray], kept: np.ndarray) -> Validity:
    return Validity(~kept, np.atleast_3d(read()) if kept.any() else None)


def _sparing(source: Source, jpegs: Sequence[HiddenJpeg], window: Box) -> Callable[[], Validity]:
    """What was drawn over a JPEG afterwards stays as it is."""
    kept = np.zeros(window.shape, bool)
    for each in jpegs:
        if each.drawn_over is None:
            continue
        blocks = in_cells(window.clipped(each.box), 8, each.offset).clipped(Box.around(each.drawn_over.shape))
        covered = in_pixels(blocks, 8, each.offset)
        if not (shared := covered.clipped(window).clipped(each.box)).is_empty:
            pixels = each.drawn_over[blocks.slices].repeat(8, 0).repeat(8, 1)
            kept[shared.relative_to(window).slices] |= pixels[shared.relative_to(covered).slices]
    return partial(_spared, source.decoder(window), kept)


def _as_whole_jpeg(view: View, coding: JpegCoding) -> Source:
    found, (y, x) = recoded(view.source, coding), coding.offset
    facts = found.info.coding.but(hidden_jpeg=True, grid_offset={"x": x, "y": y})
    samples = [(box, view.channels(box)) for box in sample_boxes(view.shape)[:: 1 if view.source.info.unchanged else 2]]
    found.info = dataclasses.replace(found.info, coding=facts, bpp=rate_of(Jpeg(facts["quality"]), samples))
    return found


def _source_for(view: View, verdict: Verdict) -> Source:
    source, jpegs, damaged = view.source, verdict.jpegs, verdict.damaged
    if jpegs and jpegs[0].box == view.whole:
        return _as_whole_jpeg(view, jpegs[0].coding)
    if damaged and damaged[0].box == view.whole:
        return PastSource(source, damaged[0].past)
    if not (jpegs or damaged):
        return source
    plain = recoded(source, StoredCoding()) if jpegs else source  # decoded once for them all
    insets = [Inset(each.box, PastSource(source, each.past), view.whole) for each in damaged]
    insets += [Inset(each.box, recoded(plain, each.coding), each.box) for each in jpegs]
    return InsetSource(dataclasses.replace(source.info, unchanged=None), source, insets)


def _told(found: Source, source: Source, words: wording.Words) -> Source:
    found = copy.copy(found)
    if found.info.unchanged == NO_CODING and words.notes:  # something was found, and the notes say why it is left
        found.info = dataclasses.replace(found.info, unchanged="; ".join(words.notes))
        words = words._replace(notes=[])
    coding, notes = found.info.coding.but(past=words.facts or None), (*found.info.notes, *words.notes)
    found.info, found.validity = dataclasses.replace(found.info, coding=coding, notes=notes), source.validity
    return found


def _carried_out(view: View, verdict: Verdict) -> Source:
    source = view.source
    found = _told(_source_for(view, verdict), source, wording.of_verdict(verdict, source.info))
    if source.validity is None and any(each.drawn_over is not None for each in verdict.jpegs):
        found.validity = partial(_sparing, source, verdict.jpegs)
    return found


def examine(source: Source, weights: WeightFiles | None, *, is_whole_only: bool = False) -> Source:
    """Without `weights`, only the exact search is made. The paper's method needs one coding for the whole picture."""
    info, view = source.info, View(source)
    if not _can_be_searched(source) or (is_whole_only and info.unchanged not in (None, NO_CODING)):
        return source
    verdict = decide(view, weights, may_map=info.pixels <= _MAPPED_PIXELS and not is_whole_only)
    return source if verdict == Verdict() else _carried_out(view, verdict)


def _assumed_correction(view: View, quality: int, weights: WeightFiles | None) -> Callable[[Source], Source]:
    if weights:
        can_be_seen = view.source.info.colour != "cmyk" and view.setting.family in FAMILIES
        zoom = Detector(view, weights).zoom() if can_be_seen else 1.0
        return partial(PastSource, past=Past(coarseness_at(quality), zoom))
    # A JPEG encoder off the lost grid stands in for the one that did the damage.
    steps = [measure_step(Jpeg(quality), view.channels(box)[0]) for box in sample_boxes(view.shape)]
    step = float(np.sqrt(np.mean(np.square(steps))))
    return partial(recoded, coding=RecodedCoding(Jpeg(quality), "function", step, SEPARATE))


def assume_past(source: Source, quality: int, weights: WeightFiles | None) -> Source:
    """The user says how coarse the damage is. Whether it was scaled since is still estimated."""
    view, coding, coarseness = View(source), source.info.coding, coarseness_at(quality)
    if coding.codec == "jpeg" and (coding.step or 0) > 1.5 * coarseness:
        note = f"--assume-quality {quality} is not used, as the file itself is compressed more strongly than that"
        return _told(source, source, wording.Words([note], []))
    for jpeg in find_hidden_jpegs(view, may_map=False) if _can_be_searched(source) else []:
        if 2 / 3 < coarseness_of(jpeg.coding.steps[0]) / coarseness < 1.5:
            return _carried_out(view, Verdict(jpegs=(jpeg,)))
    correct = _assumed_correction(view, quality, weights)
    if not (found := correct(source)).info.unchanged:
        shift = measure_mean_shift(view, view.whole, correct, weights)
        if shift.is_too_large:
            return _carried_out(view, Verdict(refused=shift))
    return _told(found, source, wording.of_assumption(quality))


def remaining_damage(source: Source, weights: WeightFiles | None) -> int | None:
    """The quality to suggest for --assume-quality, if a few windows of a result still clearly look damaged."""
    view = View(source)
    if not (weights and _can_be_searched(source) and view.setting.family in FAMILIES):
        return None
    least = max(_PLAIN_TO_SEE, 1.5 * (source.info.coding.step or 0))
    pasts = [each.past for each in Detector(view, weights).overall()]
    return next(
        (round_quality(each.coarseness) for each in pasts if each.certainty == 1 and each.coarseness >= least), None
    )
