"""What a benchmark restores. Each kind of work lays its inputs in a folder, and gives the call of `restore_files`.

A unit is what one worker does in about three seconds.
"""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ... import storage
from ...codecs import parse_codec
from ...codecs.base import to_bytes
from ...codecs.jpeg import Jpeg
from ...solver.paper.parameters import PaperSettings
from .material import SIDE, Material

Call = dict[str, Any]

_JPEG, _HEVC = Jpeg(40), "hevc:qp=34,preset=ultrafast"
_PHOTO_SIDE = _TILE = 512
_PHOTOS = 4  # in a unit


def _shape(units: int, height: int, width: int) -> tuple[int, int]:
    """So many units of one size, laid out as nearly square as they divide."""
    across = max(each for each in range(1, math.isqrt(units) + 1) if units % each == 0)
    return units // across * height, across * width


def dataset(folder: Path, material: Material, units: int) -> Call:
    """Every unit has the same photos, so that the work grows in proportion."""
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


def slide(folder: Path, material: Material, units: int) -> Call:
    """A tiled JPEG BigTIFF becomes an OME-Zarr pyramid."""
    height, width = _shape(units, 2 * _TILE, 2 * _TILE)
    tiles = itertools.islice(itertools.cycle(map(_JPEG.encode, material.pieces)), height * width // SIDE**2)
    layout: Call = {"shape": (height, width, 3), "dtype": "uint8", "tile": (SIDE, SIDE), "subsampling": (2, 2)}
    tifffile.imwrite(folder / "slide.tif", tiles, compression="jpeg", photometric="ycbcr", bigtiff=True, **layout)
    return {"inputs": folder / "slide.tif", "output": "slide.zarr", "tile": _TILE}


def jacobian(folder: Path, material: Material, units: int) -> Call:
    """One iteration of the paper's method on HEVC, cut down to 32x32 blocks and one step: 2,048 codec calls."""
    original = material.mosaic(*_shape(units, 64, 128))[..., 1]
    Image.fromarray(to_bytes(parse_codec(_HEVC)(original[None].astype(np.float32))[0])).save(folder / "decoded.png")
    paper = PaperSettings(iterations=1, block=(32, 32), steps=(0.3,), rate=0.5)
    settings = {"codec": _HEVC, "method": "paper", "paper": paper, "scratch": folder}
    return {"inputs": folder / "decoded.png", "output": "restored.png", **settings}


WORKS: dict[str, Callable[[Path, Material, int], Call]] = {"dataset": dataset, "slide": slide, "jacobian": jacobian}


def rehearsal(call: Call) -> Call:
    """A small part of one unit's work, which loads all that the whole needs."""
    if "paper" in call:
        return call | {"paper": PaperSettings(iterations=1, block=(1, 1), steps=(0.3,), rate=0.5)}
    if call["inputs"].is_dir():
        of_each_type = {path.suffix: path for path in sorted(call["inputs"].glob("*/*"))}
        return call | {"inputs": list(of_each_type.values()), "format": "png"}
    return call | {"region": (0, 0, 64, 64)}
