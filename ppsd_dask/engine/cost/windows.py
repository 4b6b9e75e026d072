"""The parts of a picture from which its cost is foreseen."""

import math

import numpy as np

from ...picture.geometry import spread_boxes
from ..memory import as_decoded
from ..plan import Plan

_WHOLE_UP_TO = 600**2  # pixels
_SIDE = 256
_CELL = 64


class Windows:
    def __init__(self, plan: Plan) -> None:
        self.plan, box = plan, plan.box
        most = min(max(2, round(math.sqrt(box.area) / 1500)), 8)
        spread = [each.moved(box) for each in spread_boxes(box.shape, _SIDE, most)]
        self.boxes = [box] if box.area <= _WHOLE_UP_TO else spread  # of the upright picture

    def _cells(self) -> np.ndarray:
        """(N, H, W, C)"""
        height, width = (min(_CELL, *sides) for sides in zip(*(box.shape for box in self.boxes), strict=True))
        cells = []
        for box in self.boxes:
            pixels = as_decoded(self.plan.source, box, self.plan.samples)
            rows, columns = box.shape[0] // height, box.shape[1] // width
            cut = pixels[: rows * height, : columns * width].reshape(rows, height, columns, width, -1)
            cells.append(cut.swapaxes(1, 2).reshape(rows * columns, height, width, -1))
        return np.concatenate(cells)

    def typical_cells(self, across: int) -> tuple[np.ndarray, float]:
        """(rows, columns, H, W, C) decoded cells that range from flat to busy as the picture does.

        With them comes the picture's mean detail, against theirs. A small picture is one cell.
        """
        plan = self.plan
        if plan.box.area <= 2 * (across * _CELL) ** 2:
            return as_decoded(plan.source, plan.box, plan.samples)[None, None], 1.0
        cells = self._cells()
        detail = _detail(cells)
        across = min(across, math.isqrt(len(cells)))
        strata = np.array_split(np.argsort(detail, kind="stable"), across**2)
        chosen = [each[np.abs(detail[each] - detail[each].mean()).argmin()] for each in strata]
        typical = cells[chosen].reshape(across, across, *cells.shape[1:])
        return typical, float(detail.mean() / detail[chosen].mean())


def _detail(cells: np.ndarray) -> np.ndarray:
    """About the bits that a sample of each takes. Even a flat cell takes some."""
    samples = np.nan_to_num(cells[:, ::4, :, min(1, cells.shape[3] - 1)].astype(np.float32), posinf=0, neginf=0)
    steps = np.abs(np.diff(samples, prepend=samples[..., :1]))
    return np.log2(1 + steps).mean(axis=(1, 2)) + 0.1
