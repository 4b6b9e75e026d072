"""What was found of a picture's past, in words and for programs."""

from typing import Any

import numpy as np

from ..codecs.jpeg_model import standard_tables
from ..picture.codings.jpeg import JpegCoding
from ..picture.geometry import Box, stored_box
from ..picture.source import Info
from ..solver.dct_cells import coarseness_of
from .damage import Damage

Finding = tuple[str, dict[str, Any]]


def coarseness_at(quality: int) -> float:
    return coarseness_of(standard_tables(quality)[0])


def _region(box: Box, info: Info) -> dict[str, int]:
    """In the upright picture."""
    box = stored_box(box, info.upright_shape, {6: 8, 8: 6}.get(info.orientation, info.orientation))
    return {"x": box.left, "y": box.top, "width": box.shape[1], "height": box.shape[0]}


def _subject(box: Box, info: Info) -> str:
    return (
        ""
        if box == Box.around(info.shape)
        else "its {width}x{height} part at x={x}, y={y} ".format(**_region(box, info))
    )


def of_jpeg(box: Box, coding: JpegCoding, info: Info) -> Finding:
    found, (y, x) = coding.describe(), coding.offset
    layout = f", {found['subsampling']}" if "subsampling" in found else ""
    about = "" if found["tables"] == "standard" else "about "
    text = f"was once a JPEG of quality {about}{found['quality']}{layout}, with a block at x={x}, y={y}"
    return _subject(box, info) + text, {
        "kind": "exact jpeg",
        **_region(box, info),
        "quality": found["quality"],
        "confidence": 1.0,
    }


def of_damage(damage: Damage, info: Info) -> Finding:
    past, confidence = damage.past, round(float(damage.confidence), 2)
    quality = min(range(5, 100, 5), key=lambda each: abs(np.log(coarseness_at(each) / past.coarseness)))
    scale = round(past.zoom, 1) if abs(np.log(past.zoom)) > 0.12 else 1.0
    kind = "jpeg" if past.blockiness > 0.5 else "video or similar"
    cause = f"an earlier JPEG of about quality {quality}" if kind == "jpeg" else "earlier video or similar coding"
    text = f"{_subject(damage.box, info)}shows the damage of {cause}" + f", scaled by about {scale}" * (scale != 1)
    facts = {"kind": kind, **_region(damage.box, info), "quality": quality, "scale": scale, "confidence": confidence}
    return f"{text} ({confidence:.0%} sure; --assume-quality none leaves that alone)", facts
