"""What a benchmark restores: drawn images or a sample of the user's, laid out as each kind of work.

A unit of work is what one worker does in about three seconds.
"""

import heapq
import itertools
import logging
import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ... import storage
from ...codecs import parse_codec
from ...codecs.base import to_bytes
from ...codecs.jpeg import Jpeg
from ...errors import InputError, PpsdError, reading
from ...formats import open_source
from ...geometry import Box
from ...picture.limits import MAX_PIXELS, Limits
from ...picture.source import Samples
from ...solver.paper.parameters import PaperSettings
from ...storage.urls import identity

SIDE = 256  # of a piece
_DRAWN, _SAMPLED = 8, 32
_LARGEST_PHOTO = 32_000_000  # pixels; a larger image gives only a piece
Arguments = dict[str, Any]  # of `restore_files`
_JPEG, _HEVC = Jpeg(40), "hevc:qp=34,preset=ultrafast"
_PHOTO_SIDE = _TILE = 512
_PHOTOS = 4  # in a unit


@dataclass(frozen=True)
class Material:
    pieces: list[np.ndarray]  # 8-bit RGB
    photos: list[str]  # the user's own files

    def mosaic(self, height: int, width: int, start: int = 0) -> np.ndarray:
        rows, columns = -(-height // SIDE), -(-width // SIDE)
        pieces = [self.pieces[(start + number) % len(self.pieces)] for number in range(rows * columns)]
        return np.vstack([np.hstack(pieces[row * columns :][:columns]) for row in range(rows)])[:height, :width]


def _dead_leaves(seed: int) -> np.ndarray:
    """Draw discs of all sizes that cover one another, which have a photo's edges and spectrum; and some grain."""
    random, piece = np.random.default_rng(seed), np.full((SIDE, SIDE, 3), 128.0)
    down, across = np.ogrid[:SIDE, :SIDE]
    for radius in np.geomspace(120, 3, 150):
        y, x = random.uniform(0, SIDE, 2)
        piece[(down - y) ** 2 + (across - x) ** 2 < radius**2] = random.uniform(40, 215) + random.normal(0, 15, 3)
    return to_bytes(piece + random.normal(0, 4, (SIDE, SIDE, 1)))


def drawn() -> Material:
    return Material([_dead_leaves(seed) for seed in range(_DRAWN)], [])


def _middle_of(location: str) -> tuple[np.ndarray, int]:
    """Return a piece from an image's middle, and the whole image's number of pixels."""
    source = open_source(location, Limits(MAX_PIXELS)).first_plane()
    info = source.info
    top, left = (max(0, side - SIDE) // 2 for side in info.shape)
    with reading(location):
        window = source.decoded(Box(top, left, top + SIDE, left + SIDE).clipped(Box.around(info.shape)))
    pixels = Samples.of_bits(8).convert(window, info.samples)[..., [0, 1, 2] if info.colour == "rgb" else [0, 0, 0]]
    padding = [(0, SIDE - side) for side in pixels.shape[:2]]
    return np.pad(pixels, [*padding, (0, 0)], mode="symmetric"), info.pixels


def sampled(locations: Iterable[str]) -> Material:
    """Sample the same files in every run. One that cannot be read is passed over, with a message."""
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
        raise faults[0] if faults else InputError("there are no images among the inputs")
    for fault in faults:
        logging.getLogger(__name__).warning("%s; it is left out of the sample", fault)
    return material


def _shape(units: int, height: int, width: int) -> tuple[int, int]:
    """Return the shape of so many units of one size, laid out as nearly square as they divide."""
    across = max(each for each in range(1, math.isqrt(units) + 1) if units % each == 0)
    return units // across * height, across * width


def dataset(folder: Path, material: Material, units: int) -> Arguments:
    """Lay out folders of photos. Every unit has the same ones, so that the work grows in proportion."""
    (first := folder / "photos" / "0").mkdir(parents=True)
    for number, location in enumerate(material.photos):
        path = first / f"{number}{Path(storage.file_name(location)).suffix}"
        if storage.is_url(location):
            path.write_bytes(storage.read_bytes(location))
        else:
            path.symlink_to(location)  # so that it is read where it is stored
    for number in range(0 if material.photos else _PHOTOS):
        (first / f"{number}.jpg").write_bytes(_JPEG.encode(material.mosaic(_PHOTO_SIDE, _PHOTO_SIDE, number)))
    for unit in range(1, units):
        (further := first.with_name(str(unit))).mkdir()
        for path in first.iterdir():
            if path.is_symlink():
                (further / path.name).symlink_to(path.readlink())
            else:
                (further / path.name).write_bytes(path.read_bytes())
    return {"inputs": first.parent, "output": "restored"}


def slide(folder: Path, material: Material, units: int) -> Arguments:
    """Lay out a tiled JPEG BigTIFF, which is to become an OME-Zarr pyramid."""
    height, width = _shape(units, 2 * _TILE, 2 * _TILE)
    tiles = itertools.islice(itertools.cycle(map(_JPEG.encode, material.pieces)), height * width // SIDE**2)
    layout: dict[str, Any] = {
        "shape": (height, width, 3),
        "dtype": "uint8",
        "tile": (SIDE, SIDE),
        "subsampling": (2, 2),
    }
    tifffile.imwrite(folder / "slide.tif", tiles, compression="jpeg", photometric="ycbcr", bigtiff=True, **layout)
    return {"inputs": folder / "slide.tif", "output": "slide.zarr", "tile": _TILE}


def jacobian(folder: Path, material: Material, units: int) -> Arguments:
    """Lay out one iteration of the paper's method on HEVC, with 32x32 blocks and one step: 2,048 codec calls."""
    original = material.mosaic(*_shape(units, 64, 128))[..., 1]
    Image.fromarray(to_bytes(parse_codec(_HEVC)(original[None].astype(np.float32))[0])).save(folder / "decoded.png")
    paper = PaperSettings(iterations=1, block=(32, 32), steps=(0.3,), rate=0.5)
    settings = {"codec": _HEVC, "method": "paper", "paper": paper, "scratch": folder}
    return {"inputs": folder / "decoded.png", "output": "restored.png", **settings}


WORKS: dict[str, Callable[[Path, Material, int], Arguments]] = {
    "dataset": dataset,
    "slide": slide,
    "jacobian": jacobian,
}


def warm_up_arguments(arguments: Arguments) -> Arguments:
    """Return the arguments for a small part of one unit's work, which loads all that the whole needs."""
    if "paper" in arguments:
        return arguments | {"paper": PaperSettings(iterations=1, block=(1, 1), steps=(0.3,), rate=0.5)}
    if arguments["inputs"].is_dir():
        of_each_type = {path.suffix: path for path in sorted(arguments["inputs"].glob("*/*"))}
        return arguments | {"inputs": list(of_each_type.values()), "format": "png"}
    return arguments | {"region": (0, 0, 64, 64)}
