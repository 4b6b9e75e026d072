"""Every format that ppsd knows: how it is recognised, which module handles it, and what it can hold.

This is light to import. A format's own module is imported only to read or write such a file.
"""

import importlib
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, BinaryIO

from ..errors import SettingsError, printable
from ..picture.syntax import JPEG_TABLES, TiffDialect, box, jpeg_segments
from ..storage import size_of

if TYPE_CHECKING:
    from ..picture.stack import Stack

LOSSLESS = 100  # the quality that stands for no loss
TILE_SIDE = 256  # of a tiled TIFF result
EncodedTile = tuple[bytes, bytes]  # its pixels and its mask; either may be empty

STAMP_SEGMENT = b"ppsd\0"  # JPEG's APP15, in which `table_checksum` and the stamp follow
STAMP_BOX = b"ppsd"  # the last box or chunk of AVIF, HEIC, JPEG 2000, JPEG XL and WebP, which no encoder hands on
_SOFTWARE_TAG = 305
_NEAR = 2**17  # bytes from either end


def stamp_box(stamp: bytes) -> bytes:
    return box(STAMP_BOX, stamp) if stamp else b""


def table_checksum(jpeg: bytes) -> bytes:
    """Return the CRC of a JPEG's first quantisation table.

    Some editors hand on unknown segments, and so the stamp, but a JPEG that is saved anew has other tables.
    """
    table = next((each.body for each in jpeg_segments(jpeg) if each.marker == JPEG_TABLES), b"")
    return zlib.crc32(table[:65]).to_bytes(4, "big")


# Each of these returns the bytes in which a stamp counts. An image that was made from a result may have inherited
# the stamp in another place, and is no result itself.


def _first_chunks(file: BinaryIO) -> bytes:
    return file.read(2**12 + 2**15)


def _main_header(file: BinaryIO) -> bytes:
    return file.read(2**12)


def _software_tag(file: BinaryIO) -> bytes:
    dialect = TiffDialect.of(head := file.read(16))
    for entry in dialect.directory(file, dialect.first_offset(head)).entries:
        if entry.code == _SOFTWARE_TAG:
            file.seek(dialect.number(entry.field))
            return file.read(min(entry.length, 999))
    return b""


def _own_segment(file: BinaryIO) -> bytes:
    head = file.read(2**12 + _NEAR)
    own = head.partition(STAMP_SEGMENT)[2]
    return own[:999] if own and own[:4] == table_checksum(head + file.read()) else b""


def _last_box(file: BinaryIO) -> bytes:
    file.seek(max(0, size_of(file) - _NEAR))
    found = re.search(STAMP_BOX + rb"(?:....)?(ppsd-dask result .{0,200})", file.read(), re.DOTALL)
    return found[1] if found else b""


@dataclass(frozen=True)
class Format:
    """One file format. A format that results are written in is also called a sink."""

    name: str
    title: str
    module: str  # in this package
    signature: bytes  # a pattern for the first bytes of such a file
    suffixes: tuple[str, ...] = ()  # the first is a result's
    input_suffixes: tuple[str, ...] = ()  # further ones, which no result gets

    # How it is read.
    reader: str = "read"  # the module's function (location, limits, codec) -> Source
    is_searched: bool = True  # a search takes it; otherwise it must be named
    is_streamed: bool = False  # it may be read window by window, and not whole
    may_need_tiff: bool = False  # the module's `needs_tiff` tells if a PNG cannot hold such a file

    # How it is written: by `write` to a file, by `encode` to bytes at a quality, or as a store.
    writer: str = ""
    stamp_place: Callable[[BinaryIO], bytes] | None = None
    starts_threads: bool = False  # its encoder does, so the time of the calling thread misses its work
    is_store: bool = False  # a folder, whose staged arrays are the result

    # What it can hold.
    fields: tuple[str, ...] = ()  # of `Metadata`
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

    def function(self, name: str) -> Any:
        """Import a function of this format's module."""
        return getattr(importlib.import_module(f".{self.module}", __package__), name)

    @property
    def family(self) -> str:
        """The --format that it belongs to."""
        return {"ome-tiff": "tiff", "j2k": "jp2"}.get(self.name, self.name)

    @property
    def is_lossy(self) -> bool:
        """Whether it is written at a quality, which may still be `LOSSLESS`."""
        return self.writer.startswith("encode")

    @property
    def takes_quality(self) -> bool:
        return self.is_lossy or (self.can_take_tiles and not self.is_store)

    @property
    def bits(self) -> int:
        """The greatest depth."""
        return max(self.depths, default=64)

    def holds(self, stack: "Stack") -> bool:
        """Return True if it has a place for all the planes."""
        return self.can_hold_pages or (self.can_take_tiles and stack.is_uniform)


_BLOCKS = ("icc", "exif", "xmp")
_BRANDS = rb"....ftyp(?:....){0,12}?"

PNG = Format(
    "png",
    "PNG",
    "png",
    rb"\x89PNG\r\n\x1a\n",
    (".png",),
    writer="write",
    stamp_place=_first_chunks,
    fields=(*_BLOCKS, "dpi", "cicp", "iptc", "texts", "colour_chunks", "palette"),
)
TIFF = Format(
    "tiff",
    "TIFF",
    "tiff",
    rb"II[*+]\0|MM\0[*+]",
    (".tif", ".tiff"),
    (".svs", ".ndpi"),
    is_streamed=True,
    may_need_tiff=True,
    writer="write",
    stamp_place=_software_tag,
    fields=(*_BLOCKS, "dpi", "geo_tags", "iptc", "magnification", "palette"),
    has_cmyk=True,
    has_bands=True,
    can_take_tiles=True,
    can_hold_pages=True,
)
OME_TIFF = replace(
    TIFF,
    name="ome-tiff",
    signature=b"",
    suffixes=(".ome.tif", ".ome.tiff"),
    fields=(*TIFF.fields, "axes", "channels"),
    can_hold_pages=False,
)
ZARR = Format(
    "zarr",
    "Zarr",
    "zarr",
    b"",
    (".zarr",),
    is_streamed=True,
    is_store=True,
    fields=(*OME_TIFF.fields, "cicp", "texts", "colour_chunks", "image_label", "label_images"),
    depths=(),
    has_cmyk=True,
    has_bands=True,
    can_take_tiles=True,
)
JPEG = Format(
    "jpeg",
    "JPEG",
    "jpeg",
    rb"\xff\xd8\xff",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    writer="encode",
    stamp_place=_own_segment,
    fields=(*_BLOCKS, "dpi", "iptc", "texts"),
    depths=(8,),
    longest_side=65500,
    has_lossless=False,
    has_alpha=False,
    has_cmyk=True,
)
WEBP = Format(
    "webp",
    "WebP",
    "webp",
    rb"RIFF....WEBP",
    (".webp",),
    writer="encode",
    stamp_place=_last_box,
    fields=_BLOCKS,
    depths=(8,),
    longest_side=16383,
    has_grey=False,
)
AVIF = Format(
    "avif",
    "AVIF",
    "avif",
    _BRANDS + rb"avi[fs]",
    (".avif",),
    writer="encode",
    stamp_place=_last_box,
    fields=(*_BLOCKS, "cicp"),
    depths=(8, 10, 12),
    longest_side=16384,
)
JPEG_XL = Format(
    "jxl",
    "JPEG XL",
    "jpegxl",
    rb"\xff\x0a|\0\0\0\x0cJXL ",
    (".jxl",),
    writer="encode",
    stamp_place=_last_box,
    fields=(*_BLOCKS, "cicp"),
    depths=tuple(range(8, 17)),
    longest_side=2**30,
)
HEIC = Format(
    "heic",
    "HEIF",
    "heif",
    _BRANDS + rb"(?:hei[cxms]|hev[cx]|mif1)",
    (".heic", ".heif", ".hif"),
    writer="encode",
    stamp_place=_last_box,
    starts_threads=True,
    fields=(*_BLOCKS, "cicp"),
    depths=(8, 10, 12),
    longest_side=16384,
    has_lossy_alpha=True,
)
JP2 = Format(
    "jp2",
    "JPEG 2000",
    "jpeg2000",
    rb"\0\0\0\x0cjP  ",
    (".jp2",),
    (".jpf", ".jpx"),
    may_need_tiff=True,
    writer="encode",
    stamp_place=_last_box,
    fields=(*_BLOCKS, "dpi", "geo_tags"),
    depths=tuple(range(8, 17)),
    longest_side=2**30,
    has_lossy_alpha=True,
    has_cmyk=True,
    has_bands=True,
)
CODESTREAM = replace(
    JP2,
    name="j2k",
    signature=rb"\xff\x4f\xff\x51",
    suffixes=(".j2k", ".j2c"),
    input_suffixes=(".jpc",),
    writer="encode_codestream",
    stamp_place=_main_header,
    fields=(),
)
DICOM = Format("dicom", "DICOM", "dicom", rb".{128}DICM", is_streamed=True, may_need_tiff=True)


def _by_imageio(title: str, signature: bytes) -> Format:
    return Format(title.lower(), title, "simple", signature, reader="read_by_imageio", is_searched=False)


# The first whose signature fits a file is its format. Those of `simple` have Pillow's names as their titles.
FORMATS = (
    DICOM,  # Its preamble may be that of a TIFF.
    *(PNG, TIFF, OME_TIFF, ZARR, JPEG, WEBP, AVIF, JPEG_XL, HEIC, JP2, CODESTREAM),
    Format("hevc", "HEVC", "hevc", rb"\0{2,3}\x01[\x40\x46]\x01"),
    Format("bmp", "BMP", "simple", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", input_suffixes=(".bmp",)),
    Format("gif", "GIF", "simple", rb"GIF8[79]a", input_suffixes=(".gif",)),
    Format("netpbm", "PPM", "simple", rb"P[56]\s+[#\d]"),
    _by_imageio("QOI", rb"qoif"),
    _by_imageio("PSD", rb"8BPS\0\x01"),
    _by_imageio("DDS", rb"DDS \x7c\0\0\0"),
    _by_imageio("ICO", rb"\0\0\x01\0[^\0]\0"),
    _by_imageio("CUR", rb"\0\0\x02\0[^\0]\0"),
    _by_imageio("ICNS", rb"icns\0"),
    _by_imageio("SGI", rb"\x01\xda[\0\x01][\x01\x02]"),
    _by_imageio("SUN", rb"\x59\xa6\x6a\x95"),
    _by_imageio("DCX", rb"\xb1\x68\xde\x3a"),
    _by_imageio("PCX", rb"\x0a[\0\x02\x03\x05]\x01[\x01\x02\x04\x08]"),
    _by_imageio("BLP", rb"BLP[12]"),
    _by_imageio("XPM", rb"/\* XPM \*/"),
    _by_imageio("PPM", rb"P[1-4]\s+[#\d]"),
    # TGA has no signature, so its first fields must be plausible.
    _by_imageio("TGA", rb".[\0\x01][\x01-\x03\x09-\x0b].{13}[\x01\x08\x10\x18\x20]"),
)

# A bare codestream has no place for metadata, so only an image that was one becomes one.
SINKS = {each.name: each for each in FORMATS if (each.writer or each.is_store) and each != CODESTREAM}
DEFAULT, FOR_SLIDES = PNG, TIFF
CHOICES = ("png", "tiff", "zarr", "jpeg", "webp", "avif", "jxl", "same")
IMAGE_SUFFIXES = frozenset(
    suffix for each in FORMATS if not each.is_store for suffix in each.suffixes + each.input_suffixes
)


def format_of(head: bytes) -> Format | None:
    """Return the format of a file that starts with these bytes."""
    return next((each for each in FORMATS if each.signature and re.match(each.signature, head, re.DOTALL)), None)


def sink_like(head: bytes) -> Format | None:
    """Return the format of a file that starts with these bytes, if ppsd writes it too."""
    found = format_of(head)
    return found if found and found.writer else None


def sink_for(location: str) -> Format | None:
    """Return the format that a result of this name is written in."""
    name = location.rstrip("/").lower()
    return next((each for each in (OME_TIFF, *SINKS.values()) if name.endswith(each.suffixes)), None)


def require_sink(location: str) -> Format:
    """Return the format that a result of this name is written in, or raise a SettingsError."""
    if sink := sink_for(location):
        return sink
    endings = ", ".join(each.suffixes[0] for each in SINKS.values() if each.name == each.family)
    raise SettingsError(f"{printable(location)}: a result's name must end in {endings}")


@dataclass(frozen=True)
class ContainerFormat:
    module: str  # in `containers`
    description: str
    signature: bytes
    suffixes: str  # a pattern


CONTAINERS = (
    ContainerFormat(
        "tar",
        "a tar archive",
        rb".{257}ustar[\0 ]|[^\0].{99}[ 0-7]{7}[\0 ].{40}[ 0-7]{6}\0 ",
        r"tar(\.(gz|bz2|xz|zst))?|t(gz|bz2?|xz|zst)|cbt",
    ),
    ContainerFormat("parquet", "a Parquet table", rb"PAR[1E]", "parquet|pq"),
    ContainerFormat(
        "zip",
        "a ZIP archive, comic, book or document",
        rb"PK\x03\x04|PK\x05\x06",
        "zip|cbz|epub|(doc|ppt|xls)[xm]|od[tpsg]",
    ),
    ContainerFormat("pdf", "a PDF", rb"(\xef\xbb\xbf)?\s{0,64}%PDF-", "pdf"),
)
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def compression_of(head: bytes) -> str | None:
    """Return how a file that starts with these bytes is compressed as a whole, as a tar may be."""
    if head[257:262] == b"ustar":  # a plain tar starts with a name, which can be anything
        return None
    return next((method for signature, method in _COMPRESSIONS.items() if head.startswith(signature)), None)


def container_of(head: bytes) -> ContainerFormat | None:
    """Return the kind of an uncompressed container that starts with these bytes."""
    return next((each for each in CONTAINERS if re.match(each.signature, head, re.DOTALL)), None)


# Files that hold images but are none. Each is named, with the way to get its images out.
RAW = "a camera raw file, which has no compression artifacts; develop it first, as with darktable or RawTherapee"
VIDEO = (
    "a video, and ppsd restores still images; take frames out with: ffmpeg -i FILE frame-%05d.png, "
    "or from Motion JPEG with: ffmpeg -i FILE -c:v copy -bsf:v mjpeg2jpeg frame-%05d.jpg"
)
SLIDE_LABEL = "a slide's label or overview, which may name the patient and is never restored"
_RAW_SUFFIXES = (".nef", ".nrw", ".arw", ".sr2", ".dng", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".kdc", ".dcr")
_IN_DICOM = DICOM.signature + rb".*?"
_NO_PIXELS = rb"\.10008\.5\.1\.4\.1\.1\.(?:9|11|66\.[1-35]|88|91|104|481\.[3-9])\D"
_REFUSALS = (
    (rb"Rar!\x1a\x07|7z\xbc\xaf\x27\x1c", "a RAR or 7z archive; unpack it, as with 7z x, and restore the folder"),
    (
        _IN_DICOM + rb"1\.2\.840\.10008\.1\.3\.10\D",
        "a DICOMDIR, which only lists files; restore its folder with --containers",
    ),
    (_IN_DICOM + _NO_PIXELS, "a DICOM report, waveform, plan or annotation, which holds no image"),
    (_IN_DICOM + rb"\.77\.1\.6\D.*?\\(?:LABEL|OVERVIEW)", SLIDE_LABEL),
    (rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|II\x1a\0\0\0HEAPCCDR|FOVb|\0MRM", RAW),
    (rb"....ftyp(?:iso[m2-9]|mp4[12]|avc1|qt  |M4V |3g[p2]|dash|XAVC|MSNV)(?!(?:....){0,12}?(?:mif1|avif))", VIDEO),
    (rb"\x1a\x45\xdf\xa3|RIFF....AVI |FLV\x01|\0\0\x01[\xba\xb3]|\x30\x26\xb2\x75\x8e\x66|....moov", VIDEO),
    (rb"(?:....)?G[\x40\x00-\x1f].{186}(?:....)?G.{187}(?:....)?G", VIDEO),
)


def refusal(head: bytes, name: str) -> str | None:
    """Return what to tell about a file that holds images, but that ppsd does not read as one."""
    if name.lower().endswith(_RAW_SUFFIXES) and head.startswith((b"II", b"MM")):
        return RAW
    if container := container_of(head):
        advice = "as a file of its own, ppsd restore or restore_files takes it"
        return f"{container.description}, which holds images but is not one; {advice}"
    return next((advice for signature, advice in _REFUSALS if re.match(signature, head, re.DOTALL)), None)
