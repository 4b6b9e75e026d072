"""The formats that results are written in, and what each of them can hold. This is light to import."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..picture.source import Info, Samples, Source
    from ..picture.stack import Arrangement, Stack
    from .layout import Layout


@dataclass(frozen=True)
class Sink:
    name: str
    title: str
    suffixes: tuple[str, ...]
    family: str  # the --format that it belongs to
    fields: tuple[str, ...]  # those of `Metadata` that it has a place for
    signature: bytes = b""  # a pattern for the first bytes of such a file
    encoder: str = ""  # the module of `lossy` that codes it
    depths: tuple[int, ...] = (8, 16)  # in bits; none are listed if it takes any type of number
    longest_side: int = 2**31 - 1
    has_lossless: bool = True
    has_grey: bool = True
    has_alpha: bool = True
    has_lossy_alpha: bool = False  # its encoder codes alpha as it does the colours
    has_cmyk: bool = False
    has_bands: bool = False  # further channels that are no alpha
    can_take_tiles: bool = False  # and with them masks and stacks
    can_hold_pages: bool = False  # which may differ in size and type
    starts_threads: bool = False  # its encoder does, so the time of the calling thread misses its work
    is_store: bool = False  # a folder, whose staged arrays are the result

    @property
    def is_lossy(self) -> bool:
        """Unless it is told otherwise."""
        return bool(self.encoder)

    @property
    def takes_quality(self) -> bool:
        return self.is_lossy or (self.can_take_tiles and not self.is_store)

    @property
    def bits(self) -> int:
        """The greatest depth."""
        return max(self.depths, default=64)

    def holds(self, stack: "Stack") -> bool:
        """Whether it has a place for all the planes."""
        return self.can_hold_pages or (self.can_take_tiles and stack.is_uniform)

    def source_for(self, source: "Source") -> "Source":
        """What to lay out and write: a palette's indices where it can keep them, and otherwise the same source."""
        from .indexing import indexed

        return indexed(self, source)

    def layout(
        self,
        name: str,
        found: "Info",
        samples: "Samples",
        arrangement: "Arrangement",
        quality: int | None,
        *,
        keeps_orientation: bool = False,
        is_member: bool = False,
    ) -> "Layout":
        """How it would write that picture. Nothing is touched; an `OutputError` says why `name` cannot hold it."""
        from .layout import lay_out

        return lay_out(self, name, found, samples, arrangement, quality, keeps_orientation, is_member)


_BLOCKS = ("icc", "exif", "xmp")
_BRANDS = rb"....ftyp(?:....){0,12}?"

PNG = Sink(
    "png",
    "PNG",
    (".png",),
    "png",
    (*_BLOCKS, "dpi", "cicp", "iptc", "texts", "colour_chunks", "palette"),
    signature=rb"\x89PNG\r\n\x1a\n",
)
TIFF = Sink(
    "tiff",
    "TIFF",
    (".tif", ".tiff"),
    "tiff",
    (*_BLOCKS, "dpi", "geo_tags", "iptc", "magnification", "palette"),
    signature=rb"II[*+]\0|MM\0[*+]",
    has_cmyk=True,
    has_bands=True,
    can_take_tiles=True,
    can_hold_pages=True,
)
OME_TIFF = replace(
    TIFF,
    name="ome-tiff",
    suffixes=(".ome.tif", ".ome.tiff"),
    fields=(*TIFF.fields, "axes", "channels"),
    signature=b"",
    can_hold_pages=False,
)
ZARR = Sink(
    "zarr",
    "Zarr",
    (".zarr",),
    "zarr",
    (*OME_TIFF.fields, "cicp", "texts", "colour_chunks", "image_label"),
    depths=(),
    has_cmyk=True,
    has_bands=True,
    can_take_tiles=True,
    is_store=True,
)
JPEG = Sink(
    "jpeg",
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    "jpeg",
    (*_BLOCKS, "dpi", "iptc", "texts"),
    signature=rb"\xff\xd8\xff",
    encoder="jpeg",
    depths=(8,),
    longest_side=65500,
    has_lossless=False,
    has_alpha=False,
    has_cmyk=True,
)
WEBP = Sink(
    "webp",
    "WebP",
    (".webp",),
    "webp",
    _BLOCKS,
    signature=rb"RIFF....WEBP",
    encoder="webp",
    depths=(8,),
    longest_side=16383,
    has_grey=False,
)
AVIF = Sink(
    "avif",
    "AVIF",
    (".avif",),
    "avif",
    (*_BLOCKS, "cicp"),
    signature=_BRANDS + rb"avi[fs]",
    encoder="avif",
    depths=(8, 10, 12),
    longest_side=16384,
)
JPEG_XL = Sink(
    "jxl",
    "JPEG XL",
    (".jxl",),
    "jxl",
    (*_BLOCKS, "cicp"),
    signature=rb"\xff\x0a|\0\0\0\x0cJXL ",
    encoder="jpegxl",
    depths=tuple(range(8, 17)),
    longest_side=2**30,
)
HEIC = Sink(
    "heic",
    "HEIF",
    (".heic", ".heif", ".hif"),
    "heic",
    (*_BLOCKS, "cicp"),
    signature=_BRANDS + rb"(?:hei[cxms]|hev[cx]|mif1)",
    encoder="heif",
    has_lossy_alpha=True,
    starts_threads=True,
    depths=(8, 10, 12),
    longest_side=16384,
)
JP2 = Sink(
    "jp2",
    "JPEG 2000",
    (".jp2",),
    "jp2",
    (*_BLOCKS, "dpi", "geo_tags"),
    signature=rb"\0\0\0\x0cjP  ",
    encoder="jpeg2000",
    has_lossy_alpha=True,
    has_cmyk=True,
    has_bands=True,
    depths=tuple(range(8, 17)),
    longest_side=2**30,
)
# A bare codestream has no place for metadata, so only a picture that was one becomes one.
CODESTREAM = replace(
    JP2, name="j2k", suffixes=(".j2k", ".j2c"), fields=(), signature=rb"\xff\x4f\xff\x51", encoder="codestream"
)
