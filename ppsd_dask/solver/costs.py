"""Estimates of restoring's cost, in CPU seconds for a megapixel on the core of docs/results.md.

`python -m workflows.benchmarks.learned costs` compares these with the time taken.
"""

import numpy as np

from ..denoisers.weights import Weights
from .detail import Cells, denoiser_work
from .options import SolverOptions
from .planes import CodedPicture

DECODING = 0.008  # for each plane
LOOKING = 0.02  # to find that an image is empty
MODEL = 20.0  # a user's network, taken for DnCNN's size until a test run corrects that
_CONVOLUTION = 0.082  # of 32 channels at full resolution
_HEAD_AND_TAIL = 0.93  # in such convolutions
_EACH_VIEW, _CORRECTING = 0.1, 0.09
# For each sample of luma, and of chroma, by the kind of forward step and the loop.
_LOOPS = {
    "jpeg": {"low": (0.2, 0.15), "medium": (0.63, 0.39), "high": (1.7, 0.8)},
    "wavelet": {"low": (0.4, 0.25), "medium": (1.0, 0.28), "high": (2.0, 0.45)},
    "dither": {"low": (0.5, 0.2), "medium": (0.9, 0.2), "high": (1.8, 0.2)},
}
_IDLE_AND_LIGHT, _SPARSE = (0.35, 0.55), 0.7  # the share of the fast mode's cost that such a block pays
_ENCODER_CALLS = {"low": 3, "medium": 6, "high": 12}
_ENCODERS = {"webp": 0.1, "avif": 0.12, "heic": 0.25, "hevc": 0.25}


def of_loop(image: CodedPicture, options: SolverOptions) -> float:
    """Estimate the cost of the Plug-and-Play loop on all planes."""
    loop, cost = options.effort, 0.0
    for number, plane in enumerate(image.planes):
        if plane.is_kept:
            continue
        family, is_chroma = plane.quantiser[0], image.is_chroma(number)
        step = "jpeg" if family == "jpeg" else "wavelet" if family.startswith("wavelet") else "dither"
        own = _LOOPS[step]["medium" if step == "jpeg" and is_chroma and options.thrift else loop][is_chroma]
        if work := denoiser_work(plane.decode(), options, is_chroma=is_chroma):
            own *= np.array([*_IDLE_AND_LIGHT, _SPARSE if work.is_sparse else 1])[work.blocks].mean()
        if not is_chroma:
            own += _ENCODER_CALLS[loop] * _ENCODERS.get(family, 0)
        cost += own / (plane.factors[0] * plane.factors[1])
    return float(cost)


def of_network(weights: Weights, cells: Cells, views: int) -> float:
    """Estimate the cost of one of our networks on a group of planes."""
    occupied = ~cells.is_empty
    blocks = zip(weights.gates, weights.scales, strict=True)
    layers = sum(2 * np.mean(occupied & (cells.salience >= gate)) / scale**2 for gate, scale in blocks)
    each = _CONVOLUTION * (weights.width / 32) ** 1.8 * (layers + _HEAD_AND_TAIL * occupied.mean())
    return float(_CORRECTING + views * (_EACH_VIEW + each))
