"""Large inputs for benchmarks, assembled from scikit-image's photos."""

import functools
import itertools
from pathlib import Path

import numpy as np
import tifffile

from .pictures import colour_photos, saved

SIDE = 256


@functools.cache
def _pieces() -> list[np.ndarray]:
    corners = [
        (photo, top, left)
        for photo in colour_photos().values()
        for top in range(0, len(photo) - SIDE, 100)
        for left in range(0, photo.shape[1] - SIDE, 100)
    ]
    return [np.ascontiguousarray(photo[top : top + SIDE, left : left + SIDE]) for photo, top, left in corners]


def mosaic(height: int, width: int) -> np.ndarray:
    """Detail everywhere, which is the costly case."""
    pieces = itertools.cycle(_pieces())
    return np.vstack([np.hstack([next(pieces) for _ in range(0, width, SIDE)]) for _ in range(0, height, SIDE)])[
        :height, :width
    ]


def write_slide(path: Path, height: int, width: int) -> Path:
    """A tiled JPEG BigTIFF, in 4:2:0 at quality 40."""
    streams = itertools.cycle([saved(piece, "JPEG", quality=40) for piece in _pieces()])
    layout = {"shape": (height, width, 3), "dtype": "uint8", "tile": (SIDE, SIDE), "subsampling": (2, 2)}
    count = -(-height // SIDE) * -(-width // SIDE)
    tifffile.imwrite(
        path, itertools.islice(streams, count), compression="jpeg", photometric="ycbcr", bigtiff=True, **layout
    )
    return path


def write_photos(folder: Path, count: int, side: int) -> Path:
    streams = [saved(piece[:side, :side], "JPEG", quality=40) for piece in _pieces()]
    for number in range(count):
        path = folder / f"{number // 500:03}" / f"{number:06}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(streams[number % len(streams)])
    return folder
