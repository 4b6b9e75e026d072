"""Write pictures with a sink alone, so that nothing is restored or examined."""

import io
from pathlib import Path

import numpy as np

from ppsd_dask.formats import open_source, require_sink
from ppsd_dask.formats.layout import lay_out
from ppsd_dask.geometry import Box, upright
from ppsd_dask.picture.limits import Limits
from ppsd_dask.picture.source import Info, Samples, colour_of
from ppsd_dask.picture.stack import Arrangement


def info_of(pixels, metadata=None, **further):
    samples = Samples.of_bits(8 * pixels.itemsize)
    facts = {"colour": colour_of(pixels.shape[2]), "samples": samples} | ({"metadata": metadata} if metadata else {})
    return Info("PNG", pixels.shape[:2], pixels.shape[2], **facts | further)


def save(name, pixels, info, quality=100):
    """Gives the messages."""
    layout = lay_out(require_sink(name), name, info, info.samples, Arrangement(info.channels), quality)
    layout.write(stream := io.BytesIO(), layout.info.samples.convert(pixels, info.samples), "the stamp", quality, 1)
    Path(name).write_bytes(stream.getvalue())
    return layout.messages


def opened(name):
    return open_source(str(name), Limits())


def convert(name, result, quality=100):
    source = opened(name)
    pixels = upright(source.decoded(Box.around(source.info.shape)), source.info.orientation)
    return save(result, np.ascontiguousarray(pixels), source.info, quality)
