"""Tiles and samples of an image, and the eight EXIF orientations."""

from collections.abc import Iterator

import numpy as np

from ..kernels.boxes import Box as Box
from ..kernels.boxes import Grid as Grid


def count_tiles(shape: tuple[int, ...], side: int) -> int:
    return -(-shape[0] // side) * -(-shape[1] // side)


def tiles(shape: tuple[int, ...], side: int) -> Iterator[Box]:
    for top in range(0, shape[0], side):
        for left in range(0, shape[1], side):
            yield Box(top, left, min(top + side, shape[0]), min(left + side, shape[1]))


def sample_boxes(shape: tuple[int, ...], side: int = 512) -> list[Box]:
    """Return up to 3x3 sample windows, spread over an image. They start on multiples of 64."""
    counts = [min(3, -(-length // side)) for length in shape[:2]]
    rows, columns = (
        sorted({max(0, (2 * i + 1) * length // (2 * count) - side // 2) // 64 * 64 for i in range(count)})
        for length, count in zip(shape[:2], counts, strict=True)
    )
    return [Box(y, x, y + side, x + side).clipped(Box.around(shape)) for y in rows for x in columns]


def spread_boxes(shape: tuple[int, ...], side: int, most: int) -> list[Box]:
    """Return up to `most` by `most` windows of one size that do not overlap. They start on multiples of 64."""
    starts = []
    for length in shape[:2]:
        count = max(1, min(most, length // (side + -side % 64)))
        starts.append([max(0, (2 * i + 1) * length // (2 * count) - side // 2) // 64 * 64 for i in range(count)])
    return [Box(y, x, y + side, x + side).clipped(Box.around(shape)) for y in starts[0] for x in starts[1]]


def _moves(orientation: int) -> tuple[bool, bool, bool]:
    """Return whether to flip the rows, flip the columns and then transpose, to turn stored pixels upright."""
    return orientation in (3, 4, 6, 7), orientation in (2, 3, 7, 8), orientation >= 5


def upright(image: np.ndarray, orientation: int) -> np.ndarray:
    flip_rows, flip_columns, transpose = _moves(orientation)
    image = image[:: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
    return image.swapaxes(0, 1) if transpose else image


def as_stored(image: np.ndarray, orientation: int) -> np.ndarray:
    """Turn upright pixels back to the way they are stored."""
    return upright(image, {6: 8, 8: 6}.get(orientation, orientation))


def stored_box(box: Box, stored_shape: tuple[int, ...], orientation: int) -> Box:
    """Return where a box of the upright image lies in the stored one."""
    flip_rows, flip_columns, transpose = _moves(orientation)
    top, left, bottom, right = (box.left, box.top, box.right, box.bottom) if transpose else box
    if flip_rows:
        top, bottom = stored_shape[0] - bottom, stored_shape[0] - top
    if flip_columns:
        left, right = stored_shape[1] - right, stored_shape[1] - left
    return Box(top, left, bottom, right)
