"""How a result stores the values of its input."""

import dataclasses

import numpy as np

from .source import Info, Samples


def output_samples(info: Info, depth: int | str | None) -> Samples:
    if depth is None:
        return info.samples
    return info.samples.unshifted if depth == "native" else Samples.of_bits(int(depth))


def result_info(info: Info, samples: Samples) -> Info:
    """What describes the pixels that tiles make."""
    nodata = info.nodata
    if nodata is not None:
        nodata = float(samples.convert(np.full(1, nodata, info.samples.dtype), info.samples)[0])
    return dataclasses.replace(info, samples=samples, nodata=nodata, premultiplied=False, range=None)
