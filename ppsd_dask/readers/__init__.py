"""Files to planes, codec and metadata. A file's format is told from its content."""

import contextlib
import dataclasses
import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..errors import InputError, UnreadableError, reading
from ..picture.limits import Limits
from ..storage import Location, is_folder, is_zarr, name_of, open_binary
from .dicom.folders import file_names, slide_files
from .native import warm_up
from .refusals import container_kind, first_match, refusal

if TYPE_CHECKING:
    from ..codecs.base import Codec
    from ..picture.source import Source

_HEAD = 512
_DICOM = "dicom.reader"

# A signature, and the module whose `read` opens such a file.
_READERS = (
    (rb".{128}DICM", _DICOM),  # first, as its preamble may be that of a TIFF
    (rb"\xff\xd8\xff", "jpeg"),
    (rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ", "jpeg2000"),
    (rb"II[*+]\0|MM\0[*+]", "tiff"),
    (rb"RIFF....WEBP", "webp"),
    (rb"....ftyp(?:....){0,12}?avi[fs]", "video.avif"),
    (rb"....ftyp(?:....){0,12}?(?:hei[cxms]|hev[cx]|mif1)", "video.heif"),
    (rb"\0{2,3}\x01[\x40\x46]\x01", "video.hevc"),
    (rb"\xff\x0a|\0\0\0\x0cJXL ", "jpegxl"),
    (rb"\x89PNG\r\n\x1a\n", "png"),
    (rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0|GIF8[79]a|P[56]\s+[#\d]", "plain"),
)
# What only imageio reads, by Pillow's names. TGA has no signature, so its first fields must be plausible.
_OTHERS = (
    (rb"qoif", "QOI"),
    (rb"8BPS\0\x01", "PSD"),
    (rb"DDS \x7c\0\0\0", "DDS"),
    (rb"\0\0\x01\0[^\0]\0", "ICO"),
    (rb"\0\0\x02\0[^\0]\0", "CUR"),
    (rb"icns\0", "ICNS"),
    (rb"\x01\xda[\0\x01][\x01\x02]", "SGI"),
    (rb"\x59\xa6\x6a\x95", "SUN"),
    (rb"\xb1\x68\xde\x3a", "DCX"),
    (rb"\x0a[\0\x02\x03\x05]\x01[\x01\x02\x04\x08]", "PCX"),
    (rb"BLP[12]", "BLP"),
    (rb"/\* XPM \*/", "XPM"),
    (rb"P[1-4]\s+[#\d]", "PPM"),
    (rb".[\0\x01][\x01-\x03\x09-\x0b].{13}[\x01\x08\x10\x18\x20]", "TGA"),
)


def head_of(location: Location) -> bytes:
    """Enough of a file's start to tell its format."""
    with open_binary(location) as file:
        return file.read(_HEAD)


def _reader_for(head: bytes) -> str | None:
    return first_match(_READERS, head)


def other_kind(head: bytes) -> str | None:
    return first_match(_OTHERS, head)


def _has_own_reader(head: bytes, name: str = "") -> bool:
    return _reader_for(head) is not None and not refusal(head, name)


def is_picture_head(head: bytes) -> bool:
    """For the start of a container's member. DICOM does not count, since a result in its place would be no DICOM."""
    return _has_own_reader(head) and _reader_for(head) != _DICOM


def is_dicom(location: Location) -> bool:
    """For a file, by its content."""
    return _reader_for(head_of(location)) == _DICOM


def _slide_files(folder: str, names: Iterable[str]) -> list[str]:
    return slide_files(folder, names, head_of, lambda head: _has_own_reader(head) or bool(container_kind(head)))


def is_dicom_slide_folder(folder: str, names: Iterable[str]) -> bool:
    """Whether the files called `names` are the levels of one slide, which makes their folder one input."""
    return bool(_slide_files(folder, names))


def _head_or_slide(location: Location) -> bytes | list[str]:
    """A file's head, or the files of a slide's folder. Only what fails as a file is asked if it is a folder."""
    try:
        return head_of(location)
    except OSError:
        if (
            isinstance(location, str)
            and is_folder(location)
            and (files := _slide_files(location, file_names(location)))
        ):
            return files
        raise


def known_refusal(location: str) -> str | None:
    """What to tell about a file of a kind that holds pictures, but that ppsd does not read."""
    return None if is_zarr(location) or isinstance(head := _head_or_slide(location), list) else refusal(head, location)


def is_picture(location: str) -> bool:
    """Whether a search takes it, by its first bytes alone."""
    return is_zarr(location) or isinstance(head := _head_or_slide(location), list) or _has_own_reader(head, location)


def is_readable(location: str) -> bool:
    """Whether it is taken when it is named."""
    return is_picture(location) or (other_kind(head := head_of(location)) is not None and not refusal(head, location))


def may_be_streamed(location: str) -> bool:
    if is_zarr(location) or isinstance(head := _head_or_slide(location), list):
        return True
    return _reader_for(head) in ("tiff", _DICOM)


def needs_tiff(location: str, head: bytes) -> bool:
    """Return True for what a PNG cannot hold: a stack, further bands, or signed, wide or floating-point samples.

    `head` is empty for a folder. A file that cannot be read gives False, and its fault is told when it is opened.
    """
    with contextlib.suppress(InputError), reading(location):
        if (module := _reader_for(head)) in ("tiff", "jpeg2000", _DICOM):
            return importlib.import_module(f".{module}", __name__).needs_tiff(location)
        if not head and is_folder(location):
            from ..picture.stack import StackSource

            source = _read(location, Limits(), None)
            return isinstance(source, StackSource) or source.info.has_bands or not source.info.samples.fills_its_type
    return False


def _module_for(location: Location, head: bytes) -> str:
    if not head:
        raise UnreadableError("the file is empty")
    if advice := refusal(head, name_of(location)):
        raise UnreadableError(advice)
    if (module := _reader_for(head)) == "tiff":
        from .ndpi import is_ndpi

        return "ndpi" if is_ndpi(location) else module
    if not (module or other_kind(head)):
        raise UnreadableError("not a picture in any format that ppsd reads")
    return module or "other"


def _read(location: Location, limits: Limits, codec: "Codec | None") -> "Source":
    if isinstance(location, str) and is_zarr(location):
        from .zarr import read_zarr

        return read_zarr(location, limits, codec)
    if isinstance(head := _head_or_slide(location), list):
        from .dicom.reader import read_slide

        return read_slide(str(location), head, limits, codec)
    module = _module_for(location, head)
    warm_up()
    source = importlib.import_module(f".{module}", __name__).read(location, limits, codec)
    if isinstance(location, str):
        from .sidecars import with_sidecars

        source.info = with_sidecars(source.info, location)
    return source


def open_source(location: Location, limits: Limits, codec: "Codec | None" = None) -> "Source":
    """Open a picture as its file tells it. `codec` says how pixels in a lossless file were once compressed."""
    with reading(name_of(location)):
        source = _read(location, limits, codec)
        source.info = dataclasses.replace(source.info, metadata=source.info.metadata.completed())
    if codec and not source.info.coding.given:
        source.add_note(
            "the file tells its own coding, so --codec is not used; for earlier damage, see --assume-quality"
        )
    return source
