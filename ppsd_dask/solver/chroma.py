"""Match the restored chroma's sharpness to the image's own.

The networks draw chroma edges as sharp as luma's, but cameras and scanners record them softer. How soft shows in the
file: the softer the chroma, the less it follows luma in one octave, compared with the octave below. A small fitted
model turns that, for each cell, into the weights of three ways to soften the result.
"""

import functools
import json
from collections.abc import Sequence

import numpy as np

from ..denoisers.network import CELL
from ..kernels.filters import correlate, enlarge, fit_to, gaussian, shrink
from ..kernels.jit import kernel
from .planes import CodedPicture
from .tuning import FOLDER

MODEL_FILE = FOLDER / "chroma-softness.json"
_FINE = np.array([1, 2, 1]) / 4
_COARSE = np.array([1, 6, 15, 20, 15, 6, 1]) / 64
_BLOCK = 4  # samples at half resolution, over which chroma is taken to follow luma with one slope
# The energy of chroma's finest octave from which an area is drawn, and was never soft. Few cells of a photo reach it.
_DRAWN = 20.0


@kernel
def _block_moments(levels: np.ndarray, out: np.ndarray) -> None:
    """For each octave and block, add up luma squared, luma times each chroma, and chroma squared."""
    for octave in range(3):
        finer, coarser = levels[octave], levels[octave + 1]
        for y in range(levels.shape[2]):
            for block in range(levels.shape[3] // _BLOCK):
                squares = with_blue = with_red = chroma = np.float32(0)
                for x in range(_BLOCK * block, _BLOCK * (block + 1)):
                    luma = finer[0, y, x] - coarser[0, y, x]
                    blue, red = finer[1, y, x] - coarser[1, y, x], finer[2, y, x] - coarser[2, y, x]
                    squares += luma * luma
                    with_blue += luma * blue
                    with_red += luma * red
                    chroma += blue * blue + red * red
                out[0, octave, y // _BLOCK, block] += squares
                out[1, octave, y // _BLOCK, block] += with_blue
                out[2, octave, y // _BLOCK, block] += with_red
                out[3, octave, y // _BLOCK, block] += chroma


def _moments(decoded: Sequence[np.ndarray]) -> np.ndarray:
    """Return (10, rows, columns) for the cells.

    For the two finest octaves: the product of chroma with what the octave below predicts of it from luma, and that
    prediction's energy. For all three: the energies of chroma and of luma.
    """
    shape = tuple(-(-side // CELL) * CELL // 2 for side in decoded[0].shape)
    levels = np.empty((4, 3, *shape), np.float32)
    for number, plane in enumerate(decoded):
        levels[0, number] = shrink(plane, (2, 2), shape)
        levels[1, number] = correlate(levels[0, number], _FINE, _FINE)
        levels[2, number] = correlate(levels[1, number], _COARSE, _COARSE)
        levels[3, number] = gaussian(levels[2, number], 2.5)
    sums = np.zeros((4, 3, shape[0] // _BLOCK, shape[1] // _BLOCK), np.float32)
    _block_moments(levels, sums)
    sums /= _BLOCK**2
    luma, products, chroma = sums[0], sums[1:3], sums[3]
    slopes = products[:, 1:] / (luma[1:] + 1)
    agreement, predicted = (slopes * products[:, :2]).sum(axis=0), np.square(slopes).sum(axis=0) * luma[:2]
    return np.array([shrink(each, (2, 2)) for each in (*agreement, *predicted, *chroma, *luma)])


def _described(moments: np.ndarray, step: float) -> np.ndarray:
    noise = 0.1 * step**1.2
    energies = np.log(np.maximum(moments[2:], 0) / noise + 0.003) / 3
    following = moments[:2] / (moments[2:4] + 0.01 * noise)
    chroma, luma = energies[2:5], energies[5:]
    return np.concatenate([following, energies[:5], np.diff(chroma, axis=0), np.diff(luma, axis=0)]).clip(-3, 3)


def cell_features(picture: CodedPicture) -> tuple[np.ndarray, np.ndarray]:
    """Return what the file says of chroma's sharpness in and around each cell, and how far the cell may be softened.

    The first is (rows, columns, 22), and the second (rows, columns, 1), from 0 to 1.
    """
    own, step, mean = _moments(picture.ycbcr), float(picture.setting().low_steps()[1]), np.full(3, 1 / 3)
    around = np.array([correlate(each, mean, mean) for each in own])
    features = np.concatenate([_described(around, step), _described(own, step)])
    return np.moveaxis(features, 0, 2), np.maximum(1 - around[4, ..., None] / _DRAWN, 0)


def moves(restored: np.ndarray, decoded: np.ndarray) -> list[np.ndarray]:
    """Return what may be taken from a chroma plane: its whole correction, and its two finest octaves."""
    smooth = correlate(restored, _FINE, _FINE)
    return [restored - decoded, restored - smooth, smooth - correlate(smooth, _COARSE, _COARSE)]


@functools.cache
def _model() -> dict[str, np.ndarray]:
    return {name: np.array(each, np.float32) for name, each in json.loads(MODEL_FILE.read_text()).items()}


def softened(picture: CodedPicture, planes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return restored luma and chroma, with chroma as soft as the file shows, and still in its cells."""
    model, shares = _model(), picture.cells.shares(picture.shape)
    bias = picture.setting().conditions() @ model["conditions"]
    features, allowed = cell_features(picture)
    hidden = np.maximum(features @ model["features"] + bias, 0)
    by_cell = np.moveaxis(allowed * (hidden @ model["weights"]), 2, 0).clip(-1, 1)
    weights = [fit_to(enlarge(each, (CELL, CELL)), picture.shape) for each in by_cell]
    result = [planes[0]]
    for coded, restored, decoded in zip(picture.planes[1:], planes[1:], picture.decoded[1:], strict=True):
        change = sum(weight * move for weight, move in zip(weights, moves(restored, decoded), strict=True))
        result.append(coded.project(restored - shares * change))
    return result
