"""Choose a result's format by its name, and write a picture that is in memory."""

from typing import TYPE_CHECKING

from ..errors import OutputError, SettingsError, printable
from ..storage import atomic_file
from ..storage.stamp import stamp

if TYPE_CHECKING:
    import numpy as np

    from ..picture.source import Info

SUFFIXES = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".zarr": "zarr"}


def format_of(location: str) -> str | None:
    return next((name for suffix, name in SUFFIXES.items() if location.rstrip("/").lower().endswith(suffix)), None)


def require_format(location: str) -> str:
    if name := format_of(location):
        return name
    raise SettingsError(f"{printable(location)}: a result's name must end in {', '.join(SUFFIXES)}")


def check_fits(location: str, info: "Info") -> None:
    if format_of(location) == "png" and (info.has_bands or info.channels > info.colour_channels + 1):
        raise OutputError(f"{printable(location)}: PNG cannot hold its {info.channels} bands; write TIFF or Zarr")


def write_picture(
    location: str, pixels: "np.ndarray", info: "Info", fingerprint: str | None, *, threads: int = 1, tiled: bool = False
) -> None:
    """Write upright pixels as PNG or TIFF."""
    check_fits(location, info)
    pixels = pixels if pixels.ndim == 3 else pixels[..., None]
    with atomic_file(location) as file:
        if require_format(location) == "png":
            from .png import write_png

            write_png(file, pixels, info, stamp(fingerprint), threads)
            return
        from .tiff import write_tiff, write_tiled_tiff

        if tiled:
            write_tiled_tiff(file, lambda box: pixels[box.slices], pixels.dtype, info, stamp(fingerprint), threads)
        else:
            write_tiff(file, pixels, info, stamp(fingerprint))
