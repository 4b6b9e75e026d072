"""Decide how a picture is restored, from what its pixels show of their past. When unsure, leave it as it is.

Every verdict is reached once for the whole picture, so it does not depend on tiles or workers.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..codecs.jpeg import Jpeg
from ..denoisers.weights import WeightFiles
from ..picture.codings.jpeg import JpegCoding
from ..picture.codings.recoded import RecodedCoding
from ..picture.colour import SEPARATE
from ..picture.geometry import Box, sample_boxes
from ..picture.pasts import Inset, InsetSource, PastSource, StoredCoding
from ..picture.pixels import Coding, PixelSource, pixels_of, rate_of
from ..picture.source import NO_CODING, Source
from ..picture.validity import Validity
from ..solver.dct_cells import coarseness_of
from ..solver.dither import measure_step
from ..solver.features import FAMILIES, Past, Setting
from . import findings
from .damage import Damage, find_damage, screen, setting_for
from .hidden_jpeg import find_history
from .pasted import Pasted, find_pasted
from .rectangles import in_cells, in_pixels
from .view import View

_MAPPED_PIXELS = 17_000_000  # the most that is searched all over; a larger picture is only sampled
_RESAVED_BELOW = 7.0  # the coarseness of quality 75; a coarser save wipes out the earlier lattice
_LOW_QUALITY = 9.5  # that of quality 60; a finer JPEG may well be the original that its owner wants back


def _recoded(source: Source, coding: Coding) -> Source:
    return PixelSource(dataclasses.replace(source.info, unchanged=None, coding={}), pixels_of(source), coding)


def _with_past(source: Source, past: Past) -> Source:
    base = _recoded(source, StoredCoding()) if source.info.unchanged else source
    base.info = dataclasses.replace(base.info, coding=source.info.coding)
    return PastSource(base, past)


def _spared(read: Callable[[], np.ndarray], kept: np.ndarray) -> Validity:
    return Validity(~kept, np.atleast_3d(read()) if kept.any() else None)


def _sparing(source: Source, pasted: Sequence[Pasted], window: Box) -> Callable[[], Validity]:
    """What was drawn over a JPEG afterwards stays as it is."""
    kept = np.zeros(window.shape, bool)
    for each in pasted:
        blocks = in_cells(window.clipped(each.box), 8, each.offset).clipped(Box.around(each.foreign.shape))
        covered = in_pixels(blocks, 8, each.offset)
        if not (shared := covered.clipped(window).clipped(each.box)).is_empty:
            pixels = each.foreign[blocks.slices].repeat(8, 0).repeat(8, 1)
            kept[shared.relative_to(window).slices] |= pixels[shared.relative_to(covered).slices]
    return partial(_spared, source.decoder(window), kept)


def _exact(view: View, setting: Setting, *, may_map: bool) -> tuple[list[Pasted], float]:
    """JPEGs whose tables and grid can still be read off the pixels; and the coarseness of one too fine to undo."""
    source, boxes, resaved = view.source, sample_boxes(view.shape), None
    if setting.family == "jpeg":
        resaved, boxes = setting.steps[0], boxes[::2]
        if source.streamed or coarseness_of(resaved) >= _RESAVED_BELOW or 64 % max(source.grid.size):
            return [], 0
    elif not source.info.unchanged:
        return [], 0
    whole = find_history([(box, view.channels(box)) for box in boxes], resaved)
    if resaved is not None and whole and coarseness_of(whole.steps[0]) < _LOW_QUALITY:
        return [], coarseness_of(whole.steps[0])
    # A fine JPEG is nearly always just that, and must not pay for a search all over.
    found = find_pasted(view, whole, resaved) if may_map and (whole or resaved is None) else []
    if whole and not found:
        return [Pasted(Box.around(view.shape), whole, np.zeros((0, 0), bool), (0, 0))], 0
    found = [each for each in found if min(each.box.shape) > 8]  # a ruled line can fit a lattice by chance
    return [each for each in found if resaved is None or coarseness_of(each.coding.steps[0]) >= _LOW_QUALITY], 0


def _may_be_own_damage(past: Past, coding: Mapping[str, Any]) -> bool:
    """A file's coding drowns a finer past, and a codec without hard block edges smooths as video does."""
    smooths_alike = past.blockiness <= 0.5 and coding.get("codec") in ("jpeg2000", "avif", "hevc")
    return smooths_alike or (coding.get("codec") != "jpeg" and past.coarseness < coding.get("step", 0))


def _is_worth_undoing(past: Past, coding: Mapping[str, Any], fine_jpeg: float) -> bool:
    """In a lossy file. The detector also sees a fine JPEG, and may take it for one twice as coarse."""
    if _may_be_own_damage(past, coding):
        return False
    is_scaled = abs(np.log(past.zoom)) > 0.15
    return past.coarseness >= max(_LOW_QUALITY, 0 if is_scaled else 2.5 * fine_jpeg)


def _as_whole_jpeg(view: View, coding: JpegCoding) -> Source:
    earlier, found = view.source.info, _recoded(view.source, coding)
    facts = {"hidden_jpeg": True, "grid_offset": {"x": coding.offset[1], "y": coding.offset[0]}}
    samples = [(box, view.channels(box)) for box in sample_boxes(view.shape)[:: 1 if earlier.unchanged else 2]]
    rate = rate_of(Jpeg(coding.describe()["quality"]), samples)
    found.info = dataclasses.replace(found.info, coding={**found.info.coding, **facts}, bpp=rate)
    return found


def _assembled(view: View, pasted: Sequence[Pasted], damaged: Sequence[Damage]) -> Source:
    source, whole = view.source, Box.around(view.shape)
    if pasted and pasted[0].box == whole:
        return _as_whole_jpeg(view, pasted[0].coding)
    if damaged and damaged[0].box == whole:
        return _with_past(source, damaged[0].past)
    plain = _recoded(source, StoredCoding()) if pasted else source  # decoded once for them all
    insets = [Inset(each.box, _with_past(source, each.past), whole) for each in damaged]
    insets += [Inset(each.box, _recoded(plain, each.coding), each.box) for each in pasted]
    return InsetSource(dataclasses.replace(source.info, unchanged=None), source, insets)


def _finished(found: Source, source: Source, told: Sequence[findings.Finding], notes: Sequence[str] = ()) -> Source:
    info, found.validity = found.info, found.validity or source.validity
    coding = {**info.coding, "past": [facts for _, facts in told]}
    found.info = dataclasses.replace(info, coding=coding, notes=(*info.notes, *(text for text, _ in told), *notes))
    return found


def examine(source: Source, weights: WeightFiles | None, *, is_whole_only: bool = False) -> Source:
    """Without `weights`, only the exact search is made. The paper's method needs one coding for the whole picture."""
    info, view = source.info, View(source)
    if info.colour == "cmyk" or min(info.shape) < 32 or (is_whole_only and info.unchanged not in (None, NO_CODING)):
        return source
    setting, may_map = setting_for(view), info.pixels <= _MAPPED_PIXELS and not is_whole_only
    (pasted, fine_jpeg), damaged = _exact(view, setting, may_map=may_map), list[Damage]()
    taken = [each.box for each in pasted]
    if weights and Box.around(info.shape) not in taken and setting.family in FAMILIES:
        damaged = find_damage(view, setting, weights, taken, may_map=may_map)
    if info.unchanged != NO_CODING:
        damaged = [each for each in damaged if _is_worth_undoing(each.past, info.coding, fine_jpeg)]
    if not (pasted or damaged):
        return source
    found = _assembled(view, pasted, damaged)
    if source.validity is None and any(each.foreign.any() for each in pasted):
        found.validity = partial(_sparing, source, pasted)
    told = [findings.of_jpeg(each.box, each.coding, info) for each in pasted]
    told += [findings.of_damage(each, info) for each in damaged]
    is_resaved = pasted and setting.family == "jpeg"
    return _finished(
        found, source, told, [f"it was saved again at quality {info.coding['quality']}"] if is_resaved else []
    )


def assume_past(source: Source, quality: int, weights: WeightFiles | None) -> Source:
    """The user says how coarse the damage is. Whether it was scaled since is still estimated."""
    info, view, coarseness = source.info, View(source), findings.coarseness_at(quality)
    setting = setting_for(view) if info.colour != "cmyk" else None
    if setting and setting.family == "jpeg" and coarseness_of(setting.steps[0]) > 1.5 * coarseness:
        source.add_note(f"its own coding is coarser than quality {quality}, and is what is undone")
        return source
    exact = _exact(view, setting, may_map=False)[0] if setting and min(info.shape) >= 32 else []
    if exact and 2 / 3 < coarseness_of(exact[0].coding.steps[0]) / coarseness < 1.5:
        return _finished(
            _as_whole_jpeg(view, exact[0].coding), source, [findings.of_jpeg(exact[0].box, exact[0].coding, info)]
        )
    if weights:
        zoom = screen(view, setting, weights)[0].past.zoom if setting and setting.family in FAMILIES else 1.0
        found = _with_past(source, Past(coarseness, zoom))
    else:  # a JPEG encoder off the lost grid stands in for the one that did the damage
        steps = [measure_step(Jpeg(quality), view.channels(box)[0]) for box in sample_boxes(info.shape)]
        found = _recoded(
            source, RecodedCoding(Jpeg(quality), "function", float(np.sqrt(np.mean(np.square(steps)))), SEPARATE)
        )
    return _finished(
        found,
        source,
        [(f"restored as if it once was a JPEG of quality {quality}", {"kind": "assumed", "quality": quality})],
    )
