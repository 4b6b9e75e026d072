"""Read one chunk from each shard of the Jacobian. Zarr spends a millisecond on each, which rivals the solve."""

import os
import struct
from typing import Any

import google_crc32c
import numpy as np

from ..chunks import chunk_files

_CHECKSUM, _ENTRY = 4, 16  # bytes. A shard ends in each chunk's offset and length, and their checksum


def _sound_chunk(shard: str, number: int, count: int, size: int) -> bytes | None:
    try:
        with open(shard, "rb", buffering=0) as file:  # noqa: PTH123  Thousands of Paths would take a tenth of a second.
            file.seek(-_CHECKSUM - _ENTRY * (count - number), os.SEEK_END)
            file.seek(*struct.unpack("<Q", file.read(8)))
            data, checksum = file.read(size), file.read(_CHECKSUM)
    except (OSError, OverflowError):
        return None
    return data if checksum == struct.pack("<I", google_crc32c.value(data)) and len(data) == size else None


def read_group(folder: str, array: Any, group: slice) -> np.ndarray:
    """`array[group]` for one chunk's blocks. What is missing or damaged is NaN."""
    if not array.shards:  # a checkpoint of version 1
        return array[group]
    blocks, columns, _ = array.chunks
    number, count = group.start // blocks, array.shards[0] // blocks
    names = list(chunk_files(array, (group, slice(None), slice(None))))
    found = np.empty((blocks, len(names), columns * array.shape[2]), np.float32)
    for part, name in zip(found.swapaxes(0, 1), names, strict=True):
        data = _sound_chunk(f"{folder}/{name}", number, count, part.nbytes)
        part[:] = np.frombuffer(data, "<f4").reshape(part.shape) if data else np.nan
    return found.reshape(blocks, -1, array.shape[2])[: group.stop - group.start, : array.shape[1]]
