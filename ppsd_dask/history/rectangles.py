"""From evidence for each cell of a picture to the rectangles in which it holds."""

import numpy as np

from ..geometry import Box


def best_rectangle(scores: np.ndarray) -> tuple[Box, float]:
    """The one with the largest sum, and that sum (Kadane's method, for all pairs of rows)."""
    if scores.shape[0] > scores.shape[1]:
        (left, top, right, bottom), total = best_rectangle(scores.T)
        return Box(top, left, bottom, right), total
    sums = np.pad(scores.astype(np.float64), ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)
    best, total = Box(0, 0, 0, 0), 0.0
    for top in range(len(scores)):
        strips = sums[top + 1 :] - sums[top]
        gains = strips - np.minimum.accumulate(strips, axis=1)
        row, right = map(int, np.unravel_index(gains.argmax(), gains.shape))
        if gains[row, right] > total:
            best, total = Box(top, int(strips[row, :right].argmin()), top + row + 1, right), float(gains[row, right])
    return best, total


def in_pixels(cells: Box, side: int, offset: tuple[int, int] = (0, 0)) -> Box:
    return Box(*(side * edge + start for edge, start in zip(cells, offset * 2, strict=True)))


def in_cells(box: Box, side: int, offset: tuple[int, int] = (0, 0)) -> Box:
    """Those that a box touches."""
    top, left, bottom, right = (max(0, edge - start) for edge, start in zip(box, offset * 2, strict=True))
    return Box(top // side, left // side, -(-bottom // side), -(-right // side))


def _edge_near(luma: np.ndarray, row: int, reach: int) -> int | None:
    """The row at which a straight edge runs across nearly all of `luma`."""
    first, last = max(1, row - reach), min(len(luma) - 1, row + reach)
    if first >= last:
        return None
    steps = np.abs(np.diff(luma[first - 1 : last + 1], axis=0))
    shares = (steps > 4).mean(axis=1)
    # A page's side of a pasted picture's edge is flat, which no row of a textured picture is.
    flat = np.pad((steps < 0.5).mean(axis=1), 1, mode="edge")
    strength = shares * np.maximum(flat[:-2], flat[2:])
    return first + int(strength.argmax()) if strength.max() > 0.4 else None


def snapped(box: Box, luma: np.ndarray, reach: int = 40) -> Box:
    """With each side moved to the edge of a pasted picture if there is one near, and otherwise a little inwards."""
    edges = []
    for number, edge in enumerate(box):
        across = luma[:, box.left : box.right] if number % 2 == 0 else luma[box.top : box.bottom].T
        found = None if edge in (0, len(across)) else _edge_near(across, edge, reach)
        edges.append(edge if edge in (0, len(across)) else found or edge + (4 if number < 2 else -4))
    return Box(*edges)
