"""Zarr arrays in which a chunk's presence and checksum prove that its task finished."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import zarr
from zarr.codecs import Crc32cCodec
from zarr.core.sync import sync

from ..errors import PpsdError, printable, writing


def create_array(location: str, *, compress: bool, **layout: Any) -> Any:
    codecs = [zarr.codecs.ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()]
    zarr.create_array(location, compressors=codecs, overwrite=True, **layout)
    return open_array(location)


def open_array(location: str) -> Any:
    # By default a chunk that equals the fill value, such as a black tile, would not be written.
    return zarr.open_array(location, mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})


@contextlib.contextmanager
def opened_on_worker(location: str, name: str) -> Iterator[Any]:
    with writing(name):
        try:
            array = open_array(location)
        except (FileNotFoundError, ValueError) as error:
            raise PpsdError(f"{printable(name)}: a worker cannot see it; use storage that all nodes share") from error
        yield array


def is_written(array: Any, region: tuple[slice, ...]) -> bool:
    """Whether every chunk of a region is there and sound."""
    spans = [part.indices(length)[:2] for part, length in zip(region, array.shape, strict=True)]
    places = [range(start // size, -(-stop // size)) for (start, stop), size in zip(spans, array.chunks, strict=True)]
    keys = [array.store_path / array.metadata.encode_chunk_key(place) for place in itertools.product(*places)]
    if not all(sync(key.exists()) for key in keys):
        return False
    try:
        array[region]
    except Exception:  # each codec fails in its own way
        # Zarr reads a chunk at the array's edge before it writes it, so the damage has to go first.
        for key in keys:
            sync(key.delete())
        return False
    return True
