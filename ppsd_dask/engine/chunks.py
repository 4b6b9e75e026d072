"""Zarr arrays in which a chunk's presence and checksum prove that its task finished."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from .. import storage
from ..errors import writing
from .resumable import unshared_storage_error


def _store(location: str) -> str | Path:
    return location if storage.is_url(location) else Path(location)


@contextlib.contextmanager
def _with_plain_errors(location: str) -> Iterator[None]:
    with storage.remote.filesystem(location) if storage.is_url(location) else contextlib.nullcontext():
        yield


def create_array(location: str, *, compress: bool, **layout: Any) -> Any:
    storage.remove(location)  # Zarr's own overwriting takes a remote name for a pattern
    codecs = [ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()]
    with _with_plain_errors(location):
        zarr.create_array(_store(location), compressors=codecs, **layout)
    return open_array(location)


def open_array(location: str) -> Any:
    # By default a chunk that equals the fill value, such as a black tile, would not be written.
    return zarr.open_array(_store(location), mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})


@contextlib.contextmanager
def opened_on_worker(location: str, name: str) -> Iterator[Any]:
    with writing(name), _with_plain_errors(location):
        try:
            array = open_array(location)
        except (FileNotFoundError, ValueError) as error:
            raise unshared_storage_error(name) from error
        yield array


def chunk_files(array: Any, region: tuple[slice, ...]) -> Iterator[str]:
    """Yield the names, within the array's folder, of the chunks or shards that hold a region."""
    spans = [part.indices(length)[:2] for part, length in zip(region, array.shape, strict=True)]
    sizes = array.shards or array.chunks
    places = [range(start // size, -(-stop // size)) for (start, stop), size in zip(spans, sizes, strict=True)]
    separator = array.metadata.to_dict()["chunk_key_encoding"]["configuration"]["separator"]
    return (separator.join(["c", *map(str, place)]) for place in itertools.product(*places))


def is_written(location: str, array: Any, region: tuple[slice, ...]) -> bool:
    """Return True if every chunk of a region is there and sound. If one is damaged, remove them."""
    files = [f"{location}/{name}" for name in chunk_files(array, region)]
    if not all(map(storage.exists, files)):
        return False
    try:
        array[region]
    except Exception:  # each codec fails in its own way
        # Zarr reads a chunk at the array's edge before it writes it, so the damage has to go first.
        for file in files:
            storage.remove(file)
        return False
    return True
