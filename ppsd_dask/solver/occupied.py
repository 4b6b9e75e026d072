"""The part of a picture that is not empty. Restoring it alone spares even the passes that only copy the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..denoisers.network import CELL
from ..kernels.boxes import Box, Grid
from .planes import CodedPicture

_GRID = Grid((2 * CELL, 2 * CELL))  # of the cells, and of JPEG blocks up to a subsampling of four
_WORTHWHILE_SHARE = 0.85  # the part is decoded and measured once more


class OccupiedPart(NamedTuple):
    box: Box  # all beyond it is empty, or not wanted
    window: Box  # the box and its halo
    picture: CodedPicture  # in the window

    def paste(self, restored: Sequence[np.ndarray], planes: Sequence[np.ndarray]) -> None:
        for part, whole in zip(restored, planes, strict=True):
            whole[self.box.slices] = part[self.box.relative_to(self.window).slices]


def occupied_part(picture: CodedPicture, is_occupied: np.ndarray, halo: int) -> OccupiedPart | None:
    """Around these cells, of which there are some. None if little would be spared, or if the planes cannot be cut."""
    whole = Box.around(picture.shape)
    rows, columns = ((CELL * np.flatnonzero(is_occupied.any(axis=axis))).tolist() for axis in (1, 0))
    box = Box(rows[0], columns[0], rows[-1] + CELL, columns[-1] + CELL).clipped(whole)
    window = box.grown(halo, _GRID).clipped(whole)
    if window.area > _WORTHWHILE_SHARE * whole.area or not (part := picture.part(window)):
        return None
    return OccupiedPart(box, window, part)
