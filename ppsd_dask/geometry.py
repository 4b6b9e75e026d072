"""Rectangles and block grids, an image's tiles and sample windows, and the eight EXIF orientations."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np


class Grid(NamedTuple):
    """A codec's blocks: their size, and where in the picture one of them starts."""

    size: tuple[int, int] = (1, 1)
    offset: tuple[int, int] = (0, 0)


class Box(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, shape: tuple[int, ...]) -> "Box":
        return cls(0, 0, shape[0], shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        return 0 if self.is_empty else self.shape[0] * self.shape[1]

    @property
    def is_empty(self) -> bool:
        return min(self.shape) <= 0

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def relative_to(self, outer: "Box") -> "Box":
        return Box(self.top - outer.top, self.left - outer.left, self.bottom - outer.top, self.right - outer.left)

    def moved(self, outer: "Box") -> "Box":
        """The inverse of `relative_to`."""
        return Box(self.top + outer.top, self.left + outer.left, self.bottom + outer.top, self.right + outer.left)

    def clipped(self, outer: "Box") -> "Box":
        return Box(*map(max, self[:2], outer[:2]), *map(min, self[2:], outer[2:]))

    def grown(self, margin: int, grid: Grid) -> "Box":
        """Wider by at least `margin` on each side, and made of whole blocks."""
        (height, width), (y, x) = grid
        top, left, bottom, right = (self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)
        return Box(
            top - (top - y) % height,
            left - (left - x) % width,
            bottom + (y - bottom) % height,
            right + (x - right) % width,
        )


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


def upright(image: "np.ndarray", orientation: int) -> "np.ndarray":
    flip_rows, flip_columns, transpose = _moves(orientation)
    image = image[:: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
    return image.swapaxes(0, 1) if transpose else image


def as_stored(image: "np.ndarray", orientation: int) -> "np.ndarray":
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
