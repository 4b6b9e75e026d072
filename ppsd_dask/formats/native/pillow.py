"""Pixels and metadata by Pillow, pillow-heif and imageio."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import UnreadableError
from ...picture.palette import Palette


@dataclass(frozen=True)
class Decoded:
    pixels: np.ndarray  # (H, W, C): grey or RGB, with alpha if there is any transparency; or CMYK
    mode: str
    info: dict[str, Any]
    frames: int
    palette: Palette | None = None


def _shown_mode(image: Any) -> str:
    """Return the mode in which an image is grey, RGB or CMYK, with alpha if it has any transparency."""
    mode = "L" if image.mode in ("1", "L", "LA") else "CMYK" if image.mode == "CMYK" else "RGB"
    return mode + "A" * image.has_transparency_data


def shown_pixels(image: Any) -> np.ndarray:
    if image.mode == "F":
        raise UnreadableError("its samples are floating point; save it as TIFF or Zarr to restore those")
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    mode = _shown_mode(image)
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _open(data: bytes, kind: str, max_pixels: int = 0) -> Any:
    from PIL import Image, PngImagePlugin

    # Callers check sizes, but an icon's PNG is decoded as soon as it is opened. Pillow refuses twice its limit.
    Image.MAX_IMAGE_PIXELS = max_pixels // 2 + 1 if kind in ("ICO", "ICNS") else None
    PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY
    Image.preinit()
    if kind not in Image.OPEN:
        Image.init()
    try:
        return Image.OPEN[kind][0](io.BytesIO(data), "")  # unlike Image.open, this tells what is wrong
    except Image.DecompressionBombError:
        raise UnreadableError(f"too large: it is over --max-pixels {max_pixels}") from None
    except SyntaxError as error:
        if "unknown pixel mode" in str(error):
            raise UnreadableError("its kind of colour is not supported at its depth; convert it to RGB") from error
        raise


def read_size(data: bytes, kind: str, max_pixels: int) -> tuple[int, int]:
    return _open(data, kind, max_pixels).size[::-1]


def decode(data: bytes, kind: str, frame: int = 0) -> Decoded:
    image = _open(data, kind)
    if frame:
        image.seek(frame)
    pixels = np.atleast_3d(shown_pixels(image))
    info = {key: value for key, value in image.info.items() if isinstance(value, str | bytes | tuple)}
    info = {key: str(value) if isinstance(value, str) else value for key, value in info.items()}
    palette = Palette.of(image)
    return Decoded(pixels, image.mode, info, 1 if kind == "TIFF" else getattr(image, "n_frames", 1), palette)


def decode_heif(data: bytes) -> Decoded:
    import pillow_heif

    pillow_heif.options.DECODE_THREADS, pillow_heif.options.DISABLE_SECURITY_LIMITS = 1, True
    file = pillow_heif.open_heif(data, convert_hdr_to_8bit=False)
    info = {key: file.info.get(key) for key in ("icc_profile", "exif", "xmp", "bit_depth")}
    info["blocks"] = [(each["type"], each["data"]) for each in file.info.get("metadata", ())]
    return Decoded(np.atleast_3d(np.array(file)), file.mode, info, len(file))


def decode_by_imageio(data: bytes, kind: str, max_pixels: int) -> Decoded:
    """Decode with imageio, held to its Pillow plugin: other plugins run programs, or download them.

    `frames` counts all that the file holds: a PSD's layers beside its image, and each size of an icon.
    """
    import imageio.v3
    from PIL import Image

    image = _open(data, kind, max_pixels)
    if Image.open(io.BytesIO(data)).format != kind:  # as imageio will guess, and EPS would start Ghostscript
        raise UnreadableError("not an image in any format that ppsd reads")
    mode = "I" if image.mode.startswith("I") else _shown_mode(image)
    pixels = imageio.v3.imread(data, plugin="pillow", index=image.tell(), mode=mode)
    frames = len(image.info.get("sizes", ())) or getattr(image, "n_frames", 1) + (kind == "PSD")
    info = {key: value for key, value in image.info.items() if key in ("icc_profile", "dpi", "id_section")}
    return Decoded(np.atleast_3d(pixels.astype(np.uint16) if mode == "I" else pixels), image.mode, info, frames)
