"""Sources for pixels that are already decoded."""

import dataclasses
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..codecs.base import Codec
from ..codecs.jpeg import SUBSAMPLING
from ..codecs.jpeg_model import standard_tables
from ..errors import SettingsError
from ..geometry import Box
from ..picture.codings import (
    JpegCoding,
    RecodedCoding,
    WaveletCoding,
    av1_index,
    avif_coding,
    hevc_coding,
    vp8_index,
    webp_coding,
)
from ..picture.colour import SEPARATE, YCBCR
from ..picture.palette import Palette
from ..picture.pixels import (
    Coding,
    PixelSource,
    Sample,
    ValidityReader,
    WindowReader,
    rate_of,
    read_window,
    take_samples,
    with_given_range,
    with_used_range,
)
from ..picture.samples import Range
from ..picture.source import NO_CODING, CodingFacts, Info, Samples, colour_of
from ..solver.dither import measure_step


def coding_for(codec: Any, samples: Sequence[Sample]) -> Coding:
    """Return the coding that `codec` gives an image, from sample windows of it."""
    channels = len(samples[0][1])
    colour = YCBCR if channels == 3 else SEPARATE
    if codec.name == "jpeg":
        is_chroma = [channels == 3 and number > 0 for number in range(channels)]
        steps = tuple(standard_tables(codec.quality)[int(each)] for each in is_chroma)
        return JpegCoding(
            steps, tuple(SUBSAMPLING[codec.subsampling] if each else (1, 1) for each in is_chroma), colour
        )
    if codec.name == "jpeg2000":
        return WaveletCoding(((1, 1),) * channels, codec.bpp, colour).measured(samples)
    if codec.name == "hevc":
        return dataclasses.replace(hevc_coding(codec.qp, colour, (2, 2)), codec=codec)
    if codec.name == "avif":
        return avif_coding(av1_index(codec.quality), colour, (2, 2))
    if codec.name == "webp":
        return webp_coding(vp8_index(codec.quality), colour)
    step = float(np.sqrt(np.mean([measure_step(codec, window[0]) ** 2 for _, window in samples])))
    return RecodedCoding(codec, "quantiser" if codec.name in ("scalar", "pairs") else "function", step, SEPARATE)


def decoded_source(
    info: Info,
    pixels: np.ndarray | WindowReader,
    codec: Codec | None,
    *,
    keeps_scale: bool = False,
    validity: ValidityReader | None = None,
) -> PixelSource:
    """Make a source of losslessly stored pixels. With a `codec` or `keeps_scale`, their range is black to white."""
    info = with_given_range(info, pixels) if codec or keeps_scale else with_used_range(info, pixels, validity)
    if codec is None:
        return PixelSource(dataclasses.replace(info, unchanged=NO_CODING), pixels, None)
    samples = take_samples(pixels, info)
    info = dataclasses.replace(info, bpp=rate_of(codec, samples), coding=CodingFacts(given=str(codec)))
    return PixelSource(info, pixels, coding_for(codec, samples))


def unchanged_source(info: Info, pixels: np.ndarray | WindowReader, why: str) -> PixelSource:
    """Make a source of pixels whose coding cannot be undone. They may still show an earlier compression."""
    return PixelSource(with_used_range(dataclasses.replace(info, unchanged=why), pixels), pixels, None)


def wavelet_source(
    info: Info, pixels: np.ndarray | WindowReader, coding: WaveletCoding, validity: ValidityReader | None = None
) -> PixelSource:
    info = with_used_range(info, pixels, validity)
    return PixelSource(info, pixels, coding.measured(take_samples(pixels, info)))


def video_source(info: Info, pixels: np.ndarray, coding: RecodedCoding) -> PixelSource:
    info = with_used_range(info, pixels)
    gain = info.samples.peak / (255 * info.range.level) if info.range else 1
    return PixelSource(info, pixels, coding.stretched(gain))


def deep_jpeg_source(
    info: Info, pixels: np.ndarray | WindowReader, coding: JpegCoding, validity: ValidityReader | None = None
) -> PixelSource:
    """Make a source of a 12-bit JPEG, which may use fewer bits. Its `coding` has 16 coded values to a level."""
    used = with_used_range(info, pixels, validity).range or Range(0, info.samples.peak)
    level = 16 << (info.samples.shift or 4)
    # The range is moved a little, so that its middle is a mean which a block can have, as 128 is in 8 bits.
    pitch = level * float(coding.steps[0][0, 0]) / 8
    middle, coded_middle = used.low + 128 * used.level, 128.0 * level
    if info.colour == "grey" and coding.colour.inverted:
        middle, coded_middle = middle - used.level, info.samples.peak - coded_middle
    move = coded_middle + round((middle - coded_middle) / pitch) * pitch - middle
    info = dataclasses.replace(info, range=Range(used.low + move, used.high + move))
    steps = tuple(each * np.float32(level / used.level) for each in coding.steps)
    facts = coding.describe().but(step=None)  # the quality is still the file's
    return PixelSource(dataclasses.replace(info, coding=facts), pixels, dataclasses.replace(coding, steps=steps))


def array_info(shape: tuple[int, ...], dtype: np.dtype, peak: float) -> Info:
    channels = shape[2] if len(shape) == 3 else 1
    if len(shape) not in (2, 3) or 0 in shape or channels > 4:
        raise SettingsError(f"an image's shape is (H, W) or (H, W, 1 to 4 channels), not {shape}")
    if dtype.kind not in "uif":
        raise SettingsError(f"pixels must be integers or floats, not {dtype}")
    if not 0 < peak < np.inf:
        raise SettingsError(f"data_range must be above 0, not {peak}")
    return Info("array", (shape[0], shape[1]), channels, colour_of(channels), Samples(dtype, peak))


def usual_peak(dtype: np.dtype, largest: float) -> float:
    """Return the value of white: the type's for unsigned 8 and 16 bits, or else 1, 255 or 65535 as the values suit."""
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return float(np.iinfo(dtype).max)
    if not np.isfinite(largest):
        raise SettingsError("pixels must be finite")
    peak = 1.0 if dtype.kind == "f" and largest <= 2 else 255.0 if largest <= 512 else 65535.0
    return peak if dtype.kind == "f" else min(peak, np.iinfo(dtype).max)


def _colours(palette: Palette, box: Box) -> np.ndarray:
    assert palette.indices is not None
    return palette.look_up(read_window(palette.indices, box).reshape(box.shape))


def palette_source(info: Info, palette: Palette, why_unchanged: str | None) -> PixelSource:
    info = replace(info, channels=3 + palette.has_alpha, colour="rgb", metadata=replace(info.metadata, palette=palette))
    pixels = partial(_colours, palette) if callable(palette.indices) else _colours(palette, Box.around(info.shape))
    return PixelSource(replace(info, unchanged=why_unchanged), pixels, None)
