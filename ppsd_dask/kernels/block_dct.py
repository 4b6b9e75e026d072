"""JPEG's 8x8 transform of a whole plane."""

import numpy as np

from .jit import kernel
from .octets import BLOCKS, dct, inverse_dct, load_blocks, store_blocks, transpose


@kernel
def _forward(plane: np.ndarray, spectrum: np.ndarray) -> None:
    rows, columns = spectrum.shape[:2]
    for row in range(rows):
        for column in range(0, columns, BLOCKS):
            beside = min(column + 1, columns - 1)
            top = row * columns * 64
            pixels = load_blocks(plane, top + column * 8, top + beside * 8, columns * 8)
            coefficients = transpose(dct(transpose(dct(pixels))))
            store_blocks(spectrum, top + column * 64, top + beside * 64, 8, coefficients)


@kernel
def _inverse(spectrum: np.ndarray, plane: np.ndarray) -> None:
    rows, columns = spectrum.shape[:2]
    for row in range(rows):
        for column in range(0, columns, BLOCKS):
            beside = min(column + 1, columns - 1)
            top = row * columns * 64
            coefficients = load_blocks(spectrum, top + column * 64, top + beside * 64, 8)
            pixels = transpose(inverse_dct(transpose(inverse_dct(coefficients))))
            store_blocks(plane, top + column * 8, top + beside * 8, columns * 8, pixels)


def block_dct(plane: np.ndarray) -> np.ndarray:
    """(8 rows, 8 columns) samples to (rows, columns, 8, 8) orthonormal coefficients."""
    height, width = plane.shape
    if height % 8 or width % 8:
        raise ValueError(f"a plane of {width}x{height} is not made of whole 8x8 blocks")
    spectrum = np.empty((height // 8, width // 8, 8, 8), np.float32)
    _forward(np.ascontiguousarray(plane, np.float32), spectrum)
    return spectrum


def inverse_block_dct(spectrum: np.ndarray) -> np.ndarray:
    plane = np.empty((spectrum.shape[0] * 8, spectrum.shape[1] * 8), np.float32)
    _inverse(np.ascontiguousarray(spectrum, np.float32), plane)
    return plane
