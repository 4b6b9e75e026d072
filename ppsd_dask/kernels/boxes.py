"""Rectangles and block grids."""

from typing import NamedTuple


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
