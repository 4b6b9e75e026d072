"""A TIFF's tiles, compressed by the workers into packs, so that its one writer only copies bytes.

A pack is a square of tiles, row by row: the lengths of each tile's pixels and mask, and then their bytes.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ... import storage
from ...errors import OutputError, printable
from ...formats.layout import Layout
from ...formats.table import EncodedTile
from ...picture.geometry import Box, count_tiles, tiles
from ...storage.atomic import atomic_file
from .pyramid import Pyramid

_TILE = Layout.tile_side
SIDE = 4 * _TILE


def _location(pyramid: Pyramid, level: int, box: Box) -> str:
    return f"{pyramid.folder}/packs/{level}-{box.top}-{box.left}"


def _lengths(location: str, box: Box) -> np.ndarray | None:
    """(rows, parts); None unless the pack is whole."""
    size = 8 * count_tiles(box.shape, _TILE)
    try:
        with storage.open_binary(location) as file:
            lengths = np.frombuffer(file.read(size), "<u4").reshape(-(-box.shape[0] // _TILE), -1)
            return lengths if storage.size_of(file) == size + lengths.sum() else None
    except (FileNotFoundError, ValueError):
        return None


def write_pack(pyramid: Pyramid, level: int, box: Box) -> None:
    location = _location(pyramid, level, box)
    if pyramid.resumes and _lengths(location, box) is not None:
        return
    parts = [part for tile in pyramid.layout.compress_tiles(pyramid.read(level, box)) for part in tile]
    pyramid.space.check()
    with atomic_file(location, pyramid.space.name) as file:
        file.writelines([np.array([len(each) for each in parts], "<u4").tobytes(), *parts])


def packed_tiles(pyramid: Pyramid, level: int) -> Iterator[EncodedTile]:
    """Row by row."""
    for _, boxes in itertools.groupby(tiles(pyramid.shapes[level], SIDE), lambda box: box.top):
        packs = []
        for box in boxes:
            if (lengths := _lengths(location := _location(pyramid, level, box), box)) is None:
                raise OutputError(f"{printable(location)}: has vanished; run the same command again")
            packs.append((location, lengths))
        for row in range(len(packs[0][1])):
            for location, lengths in packs:
                starts = lengths.nbytes + int(lengths[:row].sum()) + np.cumsum(lengths[row]) - lengths[row]
                parts = storage.read_ranges(location, list(zip(starts.tolist(), lengths[row].tolist(), strict=True)))
                yield from zip(parts[::2], parts[1::2], strict=True)
