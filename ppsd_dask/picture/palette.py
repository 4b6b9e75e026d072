"""Images whose pixels are numbers in a table of colours. The numbers may be classes, so they are worth keeping."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry import Box, as_stored


@dataclass(frozen=True)
class Palette:
    colours: bytes  # red, green, blue and alpha for each entry
    # As stored: whole, or read by windows. None if the image's pixels are the indices, and not their colours.
    indices: np.ndarray | Callable[[Box], np.ndarray] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, image: Any) -> "Palette | None":
        """Return the palette of a Pillow image, if it has one."""
        if image.mode != "P":
            return None
        indices = np.asarray(image)
        count = max(len(image.getpalette() or ()) // 3, int(indices.max()) + 1)
        entries = image.crop((0, 0, count, 1))
        entries.frombytes(bytes(range(count)))
        return cls(entries.convert("RGBA").tobytes(), indices)

    def as_stored(self, orientation: int) -> "Palette":
        """Return the palette with its indices turned back, after a decoder has turned them upright."""
        assert isinstance(self.indices, np.ndarray)
        return Palette(self.colours, as_stored(self.indices, orientation))

    @property
    def table(self) -> np.ndarray:
        """The RGBA colours, as an array of (entries, 4)."""
        return np.frombuffer(self.colours, np.uint8).reshape(-1, 4)

    @property
    def has_alpha(self) -> bool:
        return bool((self.table[:, 3] < 255).any())

    def look_up(self, indices: np.ndarray) -> np.ndarray:
        """Return the (H, W, C) colours of indices, with alpha if any entry has some."""
        return self.table[:, : 3 + self.has_alpha].take(indices, axis=0, mode="clip")
