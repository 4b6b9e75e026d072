"""A plain, uncompressed TIFF of a picture that is in memory."""

from typing import BinaryIO

import numpy as np

from ...picture.source import Info
from .exif import attach_exif
from .tags import layout_arguments, metadata_arguments, open_writer


def write_tiff(file: BinaryIO, pixels: np.ndarray, info: Info, stamp: str) -> None:
    """`pixels` are (H, W, C)."""
    arguments = layout_arguments(info) | metadata_arguments(info, stamp)
    with open_writer(file, [info], is_big=pixels.nbytes > 2**32 - 2**25) as writer:
        rows = max(1, 2**22 // pixels[0].nbytes)
        # As bytes, since NumPy's own writing does not say that the disk is full.
        strips = (
            pixels[top : top + rows].astype(pixels.dtype.newbyteorder("<")).tobytes()
            for top in range(0, len(pixels), rows)
        )
        shape = pixels.shape if info.channels > 1 else pixels.shape[:2]
        writer.write(strips, shape=shape, dtype=pixels.dtype, rowsperstrip=rows, **arguments)
    attach_exif(file, [info])
