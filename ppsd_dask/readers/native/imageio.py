"""Pixels by imageio, held to its Pillow plugin: others of its plugins run programs, or download them."""

import io
from typing import Any

import numpy as np

from ...errors import UnreadableError
from .pillow import Decoded


def _header(data: bytes, kind: str, max_pixels: int) -> Any:
    from PIL import Image

    Image.init()
    # Pillow refuses twice its limit. An icon's PNG is decoded as soon as it is opened, and only this stops it.
    Image.MAX_IMAGE_PIXELS = max_pixels // 2 + 1 if kind in ("ICO", "ICNS") else None
    try:
        return Image.OPEN[kind][0](io.BytesIO(data), "")
    except Image.DecompressionBombError:
        raise UnreadableError(f"too large: it is over --max-pixels {max_pixels}") from None


def read_size(data: bytes, kind: str, max_pixels: int) -> tuple[int, int]:
    return _header(data, kind, max_pixels).size[::-1]


def decode(data: bytes, kind: str, max_pixels: int) -> Decoded:
    """`frames` counts all that the file holds: a PSD's layers beside its picture, and each size of an icon."""
    import imageio.v3
    from PIL import Image

    image = _header(data, kind, max_pixels)
    if Image.open(io.BytesIO(data)).format != kind:  # as imageio will guess, and EPS would start Ghostscript
        raise UnreadableError("not a picture in any format that ppsd reads")
    mode = "L" if image.mode in ("1", "L", "LA") else "CMYK" if image.mode == "CMYK" else "RGB"
    mode = "I" if image.mode.startswith("I") else mode + "A" * image.has_transparency_data
    pixels = imageio.v3.imread(data, plugin="pillow", index=image.tell(), mode=mode)
    frames = len(image.info.get("sizes", ())) or getattr(image, "n_frames", 1) + (kind == "PSD")
    info = {key: value for key, value in image.info.items() if key in ("icc_profile", "dpi", "id_section")}
    return Decoded(np.atleast_3d(pixels.astype(np.uint16) if mode == "I" else pixels), image.mode, info, frames)
