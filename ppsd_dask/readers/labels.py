"""Indices, whole or read by windows, shown in the colours of their palette."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..picture.geometry import Box
from ..picture.palette import Palette
from ..picture.pixels import PixelSource, read_window
from ..picture.source import Info


def _colours(palette: Palette, box: Box) -> np.ndarray:
    assert palette.indices is not None
    return palette.look_up(read_window(palette.indices, box).reshape(box.shape))


def palette_source(info: Info, palette: Palette, why_unchanged: str | None) -> PixelSource:
    info = replace(info, channels=3 + palette.has_alpha, colour="rgb", metadata=replace(info.metadata, palette=palette))
    pixels = partial(_colours, palette) if callable(palette.indices) else _colours(palette, Box.around(info.shape))
    return PixelSource(replace(info, unchanged=why_unchanged), pixels, None)
