"""Estimate a picture's PSNR against the original that nobody has, from a few windows."""

import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..geometry import Box, spread_boxes
from ..picture.codings import RecodedCoding
from ..picture.colour import YCBCR
from ..picture.pasts import InsetSource
from ..picture.pixels import PixelSource, make_patch
from ..picture.source import Patch, Source
from ..solver.planes import CodedPlane, StoredPlane
from .error_features import FAMILIES, ErrorFeatures, error_features, lacks_lowest_bits

CONSTANTS = Path(__file__).with_name("estimate.json")
_WHOLE_UP_TO = 600**2  # pixels
_WINDOW = 128
LEAST_ERROR = 0.05  # squared; the constants were not fitted on anything nearer to lossless


@functools.cache
def _constants() -> dict[str, np.ndarray]:
    return {name: np.array(values) for name, values in json.loads(CONSTANTS.read_text()).items()}


def predicted_error(features: ErrorFeatures, constants: dict[str, np.ndarray]) -> float:
    """The first guess, corrected in dB by one hidden layer. No BLAS, whose rounding differs between workers."""
    hidden = np.tanh((constants["hidden"] * np.append(features.values, 1)).sum(axis=1))
    decibels = float((constants["output"] * np.append(hidden, 1)).sum())
    return max(features.first_guess * 10 ** (decibels / 10), LEAST_ERROR)


def _patches(source: Source, box: Box) -> list[Patch]:
    """Windows of `box` as the codec holds them, even if the picture is too fine to be restored."""
    unused = source.file_coding if isinstance(source, PixelSource) and not source.coding else None
    grid, whole = (unused or source).grid, Box.around(source.info.shape)
    side = max(_WINDOW, *grid.size)
    most = max(2, min(5 if source.streamed else 8, 1024 // side))
    spread = [box] if box.area <= _WHOLE_UP_TO else [each.moved(box) for each in spread_boxes(box.shape, side, most)]
    windows = dict.fromkeys(each.grown(0, grid).clipped(whole) for each in spread)
    if unused:
        return [make_patch(source.decoded(each), each, source.info, unused) for each in windows]
    return [source.loader(each)() for each in windows]


def _groups(patch: Patch) -> list[Sequence[CodedPlane]]:
    """The planes that are judged together: luma with its chromas, and any other alone."""
    planes = patch.planes
    if len(planes) == 3 and isinstance(planes[0], StoredPlane):  # their past was coded as luma and chroma
        return [[StoredPlane(each) for each in YCBCR.split([each.decode() for each in planes])]]
    joint = 3 if patch.colour.has_chroma else 1
    return [planes[:joint], *([each] for each in planes[joint:])]


def features_of(source: Source, box: Box) -> list[tuple[int, ErrorFeatures]]:
    """For each group of planes, how many channels it stands for and what it shows."""
    patches = _patches(source, box)
    past = patches[0].past
    return [
        (len(windows[0]), error_features(list(zip(*windows, strict=True)), past))
        for windows in zip(*map(_groups, patches), strict=True)
    ]


def _is_lossless(source: Source) -> bool:
    info, coding = source.info, source.info.coding
    if not info.unchanged or coding.step:
        return False
    if coding.wavelet == "5/3":
        windows = (source.decoded(box) >> info.samples.shift for box in spread_boxes(info.shape, 256, 2))
        return not any(map(lacks_lowest_bits, windows))
    return coding.codec is None or (coding.step == 0 and not coding.wavelet)


def _recoding_error(coding: RecodedCoding, patches: Sequence[Patch]) -> float:
    """Of a codec that there is no model of. Noise stands in for the detail that it took."""
    errors, random = [], np.random.default_rng(0)
    reach = coding.step * (2 if coding.family == "quantiser" else 0.5)  # a plain quantiser's error is even
    for plane in (plane for patch in patches for plane in patch.planes):
        noise = random.uniform(-reach, reach, plane.shape).astype(np.float32)
        probe = np.clip(np.roll(plane.decode(), (3, 5), (0, 1)) + noise, 0, 255)
        errors.append(np.square(coding.codec(probe[None])[0] - probe).mean())
    return float(np.mean(errors))


def _squared_error(source: Source, box: Box) -> float | None:
    if isinstance(source, InsetSource):
        parts = [(each.box.area, _squared_error(each.source, each.box)) for each in source.insets]
        parts.append((max(0, box.area - sum(area for area, _ in parts)), _squared_error(source.base, box)))
        return sum(area * (error or 0) for area, error in parts) / box.area
    if _is_lossless(source):
        return 0.0
    coding = source.file_coding if isinstance(source, PixelSource) else None
    if isinstance(source, PixelSource) and coding is None:
        return None
    if isinstance(coding, RecodedCoding) and coding.family not in FAMILIES:
        return _recoding_error(coding, _patches(source, box))
    groups = features_of(source, box)
    errors = [predicted_error(features, _constants()) for _, features in groups]
    return float(np.average(errors, weights=[channels for channels, _ in groups]))


def estimated_psnr(source: Source) -> float | None:
    """In dB, over all colour channels, and against the first original if `source` has a past.

    It is infinite for a lossless picture with no past, and None for a lossy coding that ppsd has no model of.
    """
    error = _squared_error(source, Box.around(source.info.shape))
    if error is None:
        return None
    return round(10 * math.log10(255**2 / error), 2) if error else math.inf
