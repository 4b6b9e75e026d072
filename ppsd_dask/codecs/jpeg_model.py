"""JPEG's quantiser without the entropy coder: tables, planes to coefficients, and a quick round trip."""

import functools
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from ..kernels.block_dct import block_dct
from ..kernels.filters import fit_to
from ..kernels.jit import inlined, kernel
from ..kernels.octets import Octet, dct, inverse_dct, load_blocks, store_blocks, transpose
from ..kernels.simd import REGISTER, Vector, absolute, floor, load_register, where_less
from .base import Codec

LEVEL_SHIFT = 128.0


@functools.cache
def standard_tables(quality: int) -> np.ndarray:
    """libjpeg's baseline luma and chroma steps for a quality, as (2, 8, 8)."""
    stream = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stream, "JPEG", quality=quality)
    tables = Image.open(stream).quantization  # type: ignore[attr-defined]
    return np.array([tables[0], tables[1]], np.float32).reshape(2, 8, 8)


def nearest_quality(steps: np.ndarray) -> int:
    """The libjpeg quality whose luma table is most like `steps`."""
    scale = 100 * float(np.mean(steps[:3, :3]) / np.mean(standard_tables(50)[0, :3, :3]))
    guess = round(5000 / scale if scale > 100 else 100 - scale / 2)
    nearby = range(max(1, guess - 2), min(100, guess + 2) + 1)
    return min(nearby, key=lambda quality: np.abs(standard_tables(quality)[0] - steps).sum())


def whole_blocks(plane: np.ndarray) -> np.ndarray:
    return fit_to(plane, tuple(side + -side % 8 for side in plane.shape))


def spectrum_of(samples: np.ndarray) -> np.ndarray:
    return block_dct(whole_blocks(samples) - np.float32(LEVEL_SHIFT))


def quantise(plane: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The indices that an encoder stores for a plane."""
    return np.rint(spectrum_of(plane) / steps).astype(np.int16)


@inlined
def _byte(v: Vector) -> Vector:
    return floor(where_less(v, 0.0, 0.0, where_less(v, 255.0, v, 255.0)) + 0.5)


@inlined
def _bytes(v: Octet) -> Octet:
    return (_byte(v[0]), _byte(v[1]), _byte(v[2]), _byte(v[3]), _byte(v[4]), _byte(v[5]), _byte(v[6]), _byte(v[7]))


@inlined
def _snap(v: Octet, tables: np.ndarray, row: int) -> Vector:
    shift = load_register(tables, 256 + 16 * row)
    value = v[row] - shift
    size = floor(absolute(value) * load_register(tables, 128 + 16 * row) + 0.5) * load_register(tables, 16 * row)
    return where_less(value, 0.0, shift - size, shift + size)


@kernel
def _round_trip(plane: np.ndarray, tables: np.ndarray, out: np.ndarray) -> None:
    height, width = plane.shape
    for top in range(0, height * width, 8 * width):
        for left in range(0, width, REGISTER):
            first, second = top + left, top + min(left + 8, width - 8)
            c = dct(transpose(dct(_bytes(load_blocks(plane, first, second, width)))))
            low = _snap(c, tables, 0), _snap(c, tables, 1), _snap(c, tables, 2), _snap(c, tables, 3)
            high = _snap(c, tables, 4), _snap(c, tables, 5), _snap(c, tables, 6), _snap(c, tables, 7)
            store_blocks(out, first, second, width, _bytes(inverse_dct(transpose(inverse_dct(low + high)))))


@dataclass(frozen=True, eq=False)
class JpegModel(Codec):
    """What libjpeg does to a grey plane, with any table and in float arithmetic."""

    name = "jpeg"
    steps: np.ndarray

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        count, height, width = planes.shape
        if height % 8 or width % 8:
            planes = np.pad(planes, ((0, 0), (0, -height % 8), (0, -width % 8)), mode="edge")
        level_shift = np.zeros((8, 8))
        level_shift[0, 0] = 8 * LEVEL_SHIFT
        tables = np.tile(np.array([self.steps.T, 1 / self.steps.T, level_shift], np.float32), 2)
        column = np.ascontiguousarray(planes, np.float32).reshape(-1, planes.shape[2])
        out = np.empty_like(column)
        _round_trip(column, tables, out)
        return out.reshape(count, -1, out.shape[1])[:, :height, :width]

    def __str__(self) -> str:
        return f"jpeg with the steps {self.steps.ravel().tolist()}"
