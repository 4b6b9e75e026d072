"""A picture's decoded colours, as the searches look at them."""

import functools

import numpy as np

from ..geometry import Box, tiles
from ..picture.pixels import colour_channels
from ..picture.source import Source
from ..solver.features import Setting, luma_of
from ..solver.planes import setting_of


class View:
    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.whole = source, source.info.shape, Box.around(source.info.shape)

    @functools.cached_property
    def setting(self) -> Setting:
        """How the file itself is coded."""
        patch = self.source.loader(Box(0, 0, 1, 1).grown(0, self.source.grid).clipped(self.whole))()
        count = self.source.info.colour_channels
        return setting_of(patch.planes[:count], count, patch.colour.has_chroma)

    def channels(self, box: Box) -> list[np.ndarray]:
        """On the scale 0..255."""
        return colour_channels(self.source.decoded(box), self.source.info)

    def rgb(self, box: Box) -> np.ndarray:
        channels = self.channels(box)
        return np.array(channels * (3 // len(channels)))

    def luma_in(self, box: Box) -> np.ndarray:
        return luma_of(self.rgb(box))

    @functools.cached_property
    def _luma_and_clipping(self) -> tuple[np.ndarray, np.ndarray]:
        luma, is_clipped = np.empty(self.shape, np.float32), np.empty(self.shape, bool)
        for box in tiles(self.shape, 1024):
            rgb = self.rgb(box)
            luma[box.slices], is_clipped[box.slices] = luma_of(rgb), ((rgb <= 0) | (rgb >= 255)).any(axis=0)
        return luma, is_clipped

    @property
    def luma(self) -> np.ndarray:
        return self._luma_and_clipping[0]

    @property
    def is_clipped(self) -> np.ndarray:
        return self._luma_and_clipping[1]
