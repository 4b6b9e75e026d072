"""AV1 can code a block of text as a few exact shades. Such a block has no ringing, and smoothing only harms it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..codecs.jpeg_model import whole_blocks

_BLOCK = 8
_MOST_SHADES = 8  # the size of AV1's palette
_LEAST_CONTRAST = 48  # a transform leaves few shades only where it is flat


def in_palette_blocks(luma: np.ndarray) -> np.ndarray:
    """For each pixel. The plane starts on the block grid."""
    padded = np.rint(whole_blocks(luma)).astype(np.int16)
    blocks = padded.reshape(len(padded) // _BLOCK, _BLOCK, -1, _BLOCK).swapaxes(1, 2)
    shades = np.sort(blocks.reshape(*blocks.shape[:2], -1))
    is_few = np.count_nonzero(np.diff(shades), axis=-1) < _MOST_SHADES
    found = is_few & (shades[..., -1] - shades[..., 0] >= _LEAST_CONTRAST)
    found |= is_few & sliding_window_view(np.pad(found, 1), (3, 3)).any(axis=(2, 3))  # the paper between the letters
    return found.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[: luma.shape[0], : luma.shape[1]]
