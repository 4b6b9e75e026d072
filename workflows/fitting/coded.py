"""A crop's planes as the product finds them in a file, beside the planes of the original."""

import numpy as np

from ppsd_dask.geometry import Box
from ppsd_dask.kernels.filters import shrink
from ppsd_dask.picture.pixels import PixelSource, colour_channels, make_patch


def planes_and_truth(source: PixelSource, original: np.ndarray):
    patch = make_patch(source.pixels, Box.around(source.info.shape), source.info, source.coding)
    shown = np.broadcast_to(np.atleast_3d(original), (*original.shape[:2], source.info.channels))
    truth = patch.colour.split(colour_channels(shown, source.info))
    return patch.planes, [shrink(each, plane.factors) for each, plane in zip(truth, patch.planes, strict=True)]
