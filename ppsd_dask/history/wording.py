"""A verdict in words for people, and as facts for programs."""

import math
from typing import Any, NamedTuple

from ..codecs.jpeg_model import standard_tables
from ..errors import detail
from ..geometry import Box, stored_box
from ..picture.source import Info
from ..solver.dct_cells import coarseness_of
from .decision import Verdict
from .detector import Damage
from .mean_shift import MeanShift
from .palette_jpeg import PaletteJpegCoding
from .pasted import HiddenJpeg


class Words(NamedTuple):
    notes: list[str]
    facts: list[dict[str, Any]]  # one for each past that is undone


def coarseness_at(quality: int) -> float:
    return coarseness_of(standard_tables(quality)[0])


def round_quality(coarseness: float) -> int:
    """Return the nearest multiple of 5 on libjpeg's scale of quality, which people know."""
    return min(range(5, 100, 5), key=lambda quality: abs(math.log(coarseness_at(quality) / coarseness)))


def _region(box: Box, info: Info) -> dict[str, int]:
    """In the upright picture."""
    box = stored_box(box, info.upright_shape, {6: 8, 8: 6}.get(info.orientation, info.orientation))
    return {"x": box.left, "y": box.top, "width": box.shape[1], "height": box.shape[0]}


def _subject(box: Box, info: Info) -> str:
    if box == Box.around(info.shape):
        return ""
    return f"a part of it{detail('{width}x{height} at x={x}, y={y}'.format(**_region(box, info)))} "


def _of_jpeg(jpeg: HiddenJpeg, info: Info) -> tuple[str, dict[str, Any]]:
    found = jpeg.coding.describe()
    is_exact = found.tables == "standard" and not isinstance(jpeg.coding, PaletteJpegCoding)
    text = f"was once a JPEG of quality {'' if is_exact else 'about '}{found.quality}"
    facts = {"kind": "exact jpeg", **_region(jpeg.box, info), "quality": found.quality, "confidence": 1.0}
    return _subject(jpeg.box, info) + text, facts


def _of_damage(damage: Damage, info: Info) -> tuple[str, dict[str, Any]]:
    past, confidence = damage.past, round(1 / (1 + math.exp(-damage.odds)), 2)
    quality, scale = round_quality(past.coarseness), round(past.zoom, 1) if abs(math.log(past.zoom)) > 0.12 else 1.0
    kind = "jpeg" if past.blockiness > 0.5 else "video or similar"
    cause = f"an earlier JPEG of about quality {quality}" if kind == "jpeg" else "earlier video compression or the like"
    if scale != 1:
        cause += detail(f"scaled since by about {scale}")
    if past.certainty < 1:
        text = f"may have artifacts of {cause}, which are partly removed; if it still looks dirty, try --strength 2"
    else:
        text = f"has artifacts of {cause}, which are removed too; --assume-quality none keeps them"
    facts = {"kind": kind, **_region(damage.box, info), "quality": quality, "scale": scale, "confidence": confidence}
    return _subject(damage.box, info) + text, facts


def _of_refusal(refused: MeanShift, info: Info) -> str:
    shift = detail(f"by {refused.shift:+.2f} of 255 levels")
    # --strength does nothing to a lossless file that is left unchanged.
    advice = "a mild --assume-quality 80" if info.unchanged else "--strength 2"
    return f"earlier compression is not undone, as that would change its brightness{shift}; try {advice}"


def of_assumption(quality: int) -> Words:
    return Words([f"restored as if it once was a JPEG of quality {quality}"], [{"kind": "assumed", "quality": quality}])


def of_verdict(verdict: Verdict, info: Info) -> Words:
    told = [_of_jpeg(each, info) for each in verdict.jpegs] + [_of_damage(each, info) for each in verdict.damaged]
    notes = [text for text, _ in told]
    if verdict.jpegs and info.coding.codec == "jpeg":
        notes.append(f"it was saved again at quality {info.coding.quality}")
    if verdict.refused:
        notes.append(_of_refusal(verdict.refused, info))
    if verdict.unproven:
        quality = round_quality(verdict.unproven.past.coarseness)
        notes.append(f"it may have been compressed, but that is not certain; if so, try --assume-quality {quality}")
    return Words(notes, [facts for _, facts in told])
