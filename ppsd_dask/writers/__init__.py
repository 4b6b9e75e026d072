"""The formats that results are written in, and what each of them can hold."""

from dataclasses import dataclass

from ..errors import SettingsError, printable

_BLOCKS = ("icc", "exif", "xmp")


@dataclass(frozen=True)
class Format:
    title: str
    suffixes: tuple[str, ...]
    holds: tuple[str, ...]  # fields of `Metadata`
    module: str = ""  # whose `encode` makes such a file, unless it is written in pieces
    bits: int = 16
    longest_side: int = 2**31 - 1
    is_lossy: bool = False  # unless it is told otherwise
    has_lossless: bool = True
    has_alpha: bool = True
    has_cmyk: bool = False


_EVERYTHING = (*_BLOCKS, "dpi", "cicp", "geo_tags", "iptc", "texts", "colour_chunks", "axes", "channels")
_TIFF = (*_BLOCKS, "dpi", "geo_tags", "iptc")
_JPEG = (*_BLOCKS, "dpi", "iptc", "texts")
FORMATS = {
    "png": Format("PNG", (".png",), (*_BLOCKS, "dpi", "cicp", "iptc", "texts", "colour_chunks")),
    "tiff": Format("TIFF", (".tif", ".tiff"), _TIFF, has_cmyk=True),
    "zarr": Format("Zarr", (".zarr",), _EVERYTHING, bits=64, has_cmyk=True),
    "jpeg": Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), _JPEG, "jpeg", 8, 65500, True, False, False, True),
    "webp": Format("WebP", (".webp",), _BLOCKS, "webp", 8, 16383, True),
    "avif": Format("AVIF", (".avif",), (*_BLOCKS, "cicp"), "avif", 12, 16384, True),
    "jxl": Format("JPEG XL", (".jxl",), ("exif", "xmp"), "jpegxl", 16, 2**30, True),
    "heic": Format("HEIF", (".heic", ".heif", ".hif"), (*_BLOCKS, "cicp"), "heif", 12, 16384, True),
    "jp2": Format("JPEG 2000", (".jp2",), _BLOCKS, "jpeg2000", 16, 2**30, True),
}
CHOICES = ("png", "tiff", "zarr", "jpeg", "webp", "avif", "jxl", "same")


def format_of(location: str) -> str | None:
    name = location.rstrip("/").lower()
    return next((kind for kind, each in FORMATS.items() if name.endswith(each.suffixes)), None)


def require_format(location: str) -> str:
    if name := format_of(location):
        return name
    endings = ", ".join(each.suffixes[0] for each in FORMATS.values())
    raise SettingsError(f"{printable(location)}: a result's name must end in {endings}")


def is_ome_name(location: str) -> bool:
    return location.lower().endswith((".ome.tif", ".ome.tiff"))
