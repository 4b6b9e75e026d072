"""Find the range that deep data uses. Heights of 200 to 420 are no dark picture, though 16 bits go to 65535.

The range comes from windows that depend on the picture's shape alone, and so not on tiles, workers or storage.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .geometry import Box, sample_boxes
from .pixels import WindowReader, read_window
from .samples import Range, Samples
from .source import Info
from .validity import Validity

ValidityReader = Callable[[Box], Callable[[], Validity]]

_OUTLIERS = 0.001  # the share of values at each end that does not count, such as hot pixels
_MARGIN = 1 / 8  # of the range, at each end: for those values, and for what lies between the windows
_WELL_FILLED = 0.5  # a picture that uses this much of black to white is worked on as it is


def _values(info: Info, pixels: np.ndarray | WindowReader, validity: ValidityReader | None) -> np.ndarray:
    """Those of the colour channels that are data, in order."""
    found = []
    for box in sample_boxes(info.shape):
        window = np.atleast_3d(read_window(pixels, box))[..., : info.colour_channels]
        is_data = np.isfinite(window)
        if info.nodata is not None:
            is_data &= window != info.nodata
        if validity:
            is_data &= validity(box)().valid[..., None]
        found.append(window[is_data])
    return np.sort(np.concatenate(found))


def _used_range(values: np.ndarray, samples: Samples) -> Range:
    whole = Range(0, samples.peak)
    # The least and the greatest value often mark saturation, or a gap that the file does not declare.
    inner = values[(values > values[0]) & (values < values[-1])] if values.size else values
    skipped = int(_OUTLIERS * inner.size)
    levels = np.unique(inner[skipped : inner.size - skipped]).astype(np.float64)
    if levels.size < 2:
        return whole
    low, high, spacing = float(levels[0]), float(levels[-1]), float(np.median(np.diff(levels)))
    # Data with few levels is stretched until they are those of 8 bits, where a JPEG's lattice shows, and no further.
    least = 255 * spacing
    if low >= 0 and high <= samples.peak and max(high - low, least) >= _WELL_FILLED * samples.peak:
        return whole
    if high - low <= least:
        start = 0 if low >= 0 and high <= least else low - (least - (high - low)) / 2 // spacing * spacing
        return Range(start, start + least)
    margin = _MARGIN * (high - low)
    return Range(max(low - margin, 0) if low >= 0 else low - margin, high + margin)


def with_used_range(info: Info, pixels: np.ndarray | WindowReader, validity: ValidityReader | None = None) -> Info:
    if info.samples.dtype == np.uint8:
        return info
    found = _used_range(_values(info, pixels, validity), info.samples)
    is_plain = found == Range(0, info.samples.peak) and info.samples.fills_its_type
    return dataclasses.replace(info, range=None if is_plain else found)


def with_given_range(info: Info, pixels: np.ndarray | WindowReader) -> Info:
    """The scale is black to white, as the user's codec saw it. Data that goes beyond them must still be kept."""
    if info.samples.fills_its_type:
        return info
    values, peak = _values(info, pixels, None), info.samples.peak
    if info.samples.dtype.kind == "f":
        slack = _MARGIN * peak  # a decoder that works in floats overshoots, and that is error
        if values.size and -slack <= values[0] and values[-1] <= peak + slack and info.nodata is None:
            return info
    return dataclasses.replace(info, range=Range(0, peak))
