"""Try a correction on a few small windows, to see what it would do to the picture's mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..denoisers.weights import WeightFiles
from ..geometry import Box, spread_boxes
from ..picture.pixels import PixelSource
from ..picture.samples import Samples
from ..picture.source import NO_CODING, Info, Source, colour_of
from ..solver.options import SolverOptions
from ..solver.planes import CodedPicture
from ..solver.restorers import choose_restorer
from .view import View

_SIDE = 48
_NEARLY_WHITE = 240


@dataclass(frozen=True)
class MeanShift:
    """In levels of the working scale, over all colour channels."""

    mean: float
    deviation: float
    shift: float  # of the mean

    @property
    def is_too_large(self) -> bool:
        """Coding keeps an image's mean, so a correction that moves it has misread the image."""
        return abs(self.shift) > min(0.05 * self.deviation, 0.03 * self.mean) + 0.01


def measure_mean_shift(
    view: View, box: Box, correct: Callable[[Source], Source], weights: WeightFiles | None
) -> MeanShift:
    """`correct` gives a source its past. It gets the windows side by side, as one lossless picture."""
    windows = [np.array(view.channels(each.moved(box))) for each in spread_boxes(box.shape, _SIDE, 3)]
    before = np.concatenate(windows, axis=2)
    count, height, width = before.shape
    colour, samples = "cmyk" if count == 4 else colour_of(count), Samples(before.dtype, 255)
    info = Info("array", (height, width), count, colour, samples, unchanged=NO_CODING)
    patch = correct(PixelSource(info, np.moveaxis(before, 0, 2), None)).loader(Box.around(info.shape))()
    picture = CodedPicture(patch.planes, info.shape, patch.colour, colour == "rgb", Box.around(info.shape))
    after = np.clip(choose_restorer(SolverOptions("low", weights=weights), patch.past).restore(picture)[0], 0, 255)
    # Each save clips the bright half of the ringing on white paper, so there the mean was not kept.
    shift = np.where(after > _NEARLY_WHITE, 0, after - before).mean(dtype=np.float64)
    return MeanShift(float(before.mean()), float(before.std()), float(shift))
