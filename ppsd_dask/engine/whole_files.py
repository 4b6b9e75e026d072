"""Results that are written at once from pixels in memory, and inputs that are copied instead."""

import contextlib
import shutil
from collections.abc import Iterator

import numpy as np

from .. import storage
from ..errors import OutputError, PpsdError, printable, reading, reason
from ..picture import geo
from ..picture.geometry import Box, spread_boxes
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from ..readers.sidecars import read_world
from ..solver.options import Options
from ..storage.atomic import atomic_file
from ..writers import FORMATS, lossy
from ..writers.fitting import fit_pixels
from ..writers.png import write_png
from .destination import Destination
from .tiles import Tile

_SAMPLED_WHOLE = 300_000  # pixels
_SAMPLE_SIDE = 176


def _sample_boxes(shape: tuple[int, ...]) -> list[Box]:
    return [Box.around(shape)] if shape[0] * shape[1] <= _SAMPLED_WHOLE else spread_boxes(shape, _SAMPLE_SIDE, 3)


def decoded_sample(source: Source, samples: Samples) -> np.ndarray:
    """Windows of the input as a result would show them without restoring, one below the other."""
    plain = PixelSource(source.info, source.decoded, None)
    plain.validity = source.validity
    boxes = _sample_boxes(source.info.upright_shape)
    return np.concatenate([Tile.of(plain, box, samples, Options()).restore()[0] for box in boxes])


@contextlib.contextmanager
def encoding(to: Destination) -> Iterator[None]:
    try:
        yield
    except (PpsdError, MemoryError):
        raise
    except Exception as error:  # each encoder refuses in its own way
        title = FORMATS[to.kind].title
        raise OutputError(f"{printable(to.location)}: cannot be coded as {title}: {reason(error)}") from error


def quality_for(kind: str, pixels: np.ndarray, decoded: np.ndarray, info: Info) -> int | None:
    """`decoded` is a `decoded_sample`. None if the format would lose what was gained."""
    restored, fitted = fit_pixels(
        kind, np.concatenate([pixels[box.slices] for box in _sample_boxes(pixels.shape)]), info
    )
    return lossy.choose_quality(kind, restored, fit_pixels(kind, decoded, info)[0], fitted)


def write_world_file(to: Destination, location: str, info: Info) -> None:
    """Before the result, which must not count as done without it."""
    if not (numbers := geo.as_world(info.metadata.geo_tags)) or not (names := geo.world_file_names(location)):
        return
    if storage.exists(names[0]):
        if np.allclose(read_world(names[0]) or np.nan, numbers, rtol=1e-12, atol=0):
            return
        if not to.overwrite:
            raise storage.refuse_to_replace(names[0])
    with atomic_file(names[0]) as file:
        file.write("".join(f"{float(each)!r}\n" for each in numbers).encode())


def write_whole(to: Destination, pixels: np.ndarray, info: Info, quality: int | None, threads: int) -> None:
    """`info` has been fitted to the format."""
    if to.kind == "tiff":
        from ..writers.tiff.flat import write_tiff

        with atomic_file(to.location) as file:
            write_tiff(file, pixels, info, str(to.stamp))
        return
    pixels, info = fit_pixels(to.kind, pixels, info)
    if to.kind == "png":
        with atomic_file(to.location) as file:
            write_png(file, pixels, info.metadata, str(to.stamp), threads)
        return
    with encoding(to):
        data = lossy.encode(to.kind, pixels, info, quality or lossy.LOSSLESS, str(to.stamp).encode())
    with atomic_file(to.location) as file:
        file.write(data)


def copy_input(source: str, location: str) -> None:
    with reading(source):
        original = storage.open_binary(source)
    with original, atomic_file(location) as file:
        shutil.copyfileobj(original, file, 2**22)
