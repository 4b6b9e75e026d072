"""JPEG's quantiser without the entropy coder: tables, and planes to coefficients."""

import io

import numpy as np

from ..kernels.block_dct import block_dct
from ..kernels.filters import fit_to


def standard_tables(quality: int) -> np.ndarray:
    """libjpeg's baseline luma and chroma steps for a quality, as (2, 8, 8)."""
    from PIL import Image

    stream = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stream, "JPEG", quality=quality)
    tables = Image.open(stream).quantization  # type: ignore[attr-defined]
    return np.array([tables[0], tables[1]], np.float32).reshape(2, 8, 8)


def whole_blocks(plane: np.ndarray) -> np.ndarray:
    return fit_to(plane, tuple(side + -side % 8 for side in plane.shape))


def quantise(plane: np.ndarray, steps: np.ndarray, level_shift: float = 128.0) -> np.ndarray:
    """The indices that an encoder stores for a plane."""
    return np.rint(block_dct(whole_blocks(plane) - np.float32(level_shift)) / steps).astype(np.int16)
