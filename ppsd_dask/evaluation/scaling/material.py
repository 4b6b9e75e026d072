"""The pictures that a benchmark is made of: drawn ones, or a sample of the user's."""

import heapq
import logging
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ... import storage
from ...codecs.base import to_bytes
from ...engine.opening import first_plane
from ...errors import InputError, PpsdError, reading
from ...formats import open_source
from ...picture.geometry import Box
from ...picture.limits import MAX_PIXELS, Limits
from ...picture.source import Samples
from ...storage.urls import identity

SIDE = 256  # of a piece
_DRAWN, _SAMPLED = 8, 32
_LARGEST_PHOTO = 32_000_000  # pixels; a larger picture gives only a piece


@dataclass(frozen=True)
class Material:
    pieces: list[np.ndarray]  # 8-bit RGB
    photos: list[str]  # the user's own files

    def mosaic(self, height: int, width: int, start: int = 0) -> np.ndarray:
        rows, columns = -(-height // SIDE), -(-width // SIDE)
        pieces = [self.pieces[(start + number) % len(self.pieces)] for number in range(rows * columns)]
        return np.vstack([np.hstack(pieces[row * columns :][:columns]) for row in range(rows)])[:height, :width]


def _dead_leaves(seed: int) -> np.ndarray:
    """Discs of all sizes that cover one another, which have a photo's edges and spectrum; and some grain."""
    random, piece = np.random.default_rng(seed), np.full((SIDE, SIDE, 3), 128.0)
    down, across = np.ogrid[:SIDE, :SIDE]
    for radius in np.geomspace(120, 3, 150):
        y, x = random.uniform(0, SIDE, 2)
        piece[(down - y) ** 2 + (across - x) ** 2 < radius**2] = random.uniform(40, 215) + random.normal(0, 15, 3)
    return to_bytes(piece + random.normal(0, 4, (SIDE, SIDE, 1)))


def drawn() -> Material:
    return Material([_dead_leaves(seed) for seed in range(_DRAWN)], [])


def _middle_of(location: str) -> tuple[np.ndarray, int]:
    """A piece, and the whole picture's number of pixels."""
    source = first_plane(open_source(location, Limits(MAX_PIXELS)), None)
    info = source.info
    top, left = (max(0, side - SIDE) // 2 for side in info.shape)
    with reading(location):
        window = source.decoded(Box(top, left, top + SIDE, left + SIDE).clipped(Box.around(info.shape)))
    pixels = Samples.of_bits(8).convert(window, info.samples)[..., [0, 1, 2] if info.colour == "rgb" else [0, 0, 0]]
    padding = [(0, SIDE - side) for side in pixels.shape[:2]]
    return np.pad(pixels, [*padding, (0, 0)], mode="symmetric"), info.pixels


def sampled(locations: Iterable[str]) -> Material:
    """The same files are chosen in every run. One that cannot be read is passed over, with a message."""
    material, faults = Material([], []), []
    for location in heapq.nsmallest(
        _SAMPLED, locations, lambda each: zlib.crc32(identity(each).encode(errors="replace"))
    ):
        try:
            piece, pixels = _middle_of(location)
        except PpsdError as error:
            faults.append(error)
            continue
        material.pieces.append(piece)
        if pixels <= _LARGEST_PHOTO and not storage.is_zarr(location):
            material.photos.append(location)
    if not material.pieces:
        raise faults[0] if faults else InputError("there are no pictures among the inputs")
    for fault in faults:
        logging.getLogger(__name__).warning("%s; it is left out of the sample", fault)
    return material
