"""Files to planes, codec and metadata. A file's format is told from its content."""

import dataclasses
import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..errors import UnreadableError, reading
from ..picture.limits import Limits
from ..storage import Location, is_zarr, name_of, open_binary
from .dicom.folders import slide_files
from .native import warm_up
from .refusals import container_kind, first_match, refusal

if TYPE_CHECKING:
    from ..codecs.base import Codec
    from ..picture.source import Source

_HEAD = 512

# A signature, and the module whose `read` opens such a file.
_READERS = (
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
_SUFFIXES = {"jpeg": ".jpg", "jpeg2000": ".jp2", "tiff": ".tif", "webp": ".webp", "png": ".png", "jpegxl": ".jxl"}
_SUFFIXES |= {"video.avif": ".avif", "video.heif": ".heic"}


def head_of(location: Location) -> bytes:
    """Enough of a file's start to tell its format."""
    with open_binary(location) as file:
        return file.read(_HEAD)


def _reader_for(head: bytes) -> str | None:
    return first_match(_READERS, head)


def is_picture_head(head: bytes) -> bool:
    """For the start of a container's member. DICOM does not count, since a result in its place would be no DICOM."""
    return _reader_for(head) is not None and not refusal(head, "") and not _is_dicom_head(head)


def _is_dicom_head(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def is_dicom(location: Location) -> bool:
    """For a file, by its content."""
    return _is_dicom_head(head_of(location))


def _holds_pictures(head: bytes) -> bool:
    return _reader_for(head) is not None or container_kind(head) is not None


def is_dicom_slide_folder(folder: str, names: Iterable[str]) -> bool:
    """Whether the files called `names` are the levels of one slide, which makes their folder one input."""
    return bool(slide_files(folder, names, head_of, _holds_pictures))


def known_refusal(location: str) -> str | None:
    """What to tell about a file of a kind that holds pictures, but that ppsd does not read."""
    return None if is_zarr(location) else refusal(head_of(location), location)


def is_picture(location: str) -> bool:
    """By its first bytes alone."""
    return is_zarr(location) or (_reader_for(head := head_of(location)) is not None and not refusal(head, location))


def may_be_streamed(location: str) -> bool:
    return is_zarr(location) or _reader_for(head_of(location)) == "tiff"


def usual_suffix(location: str) -> str:
    """For a file that came without a name."""
    return _SUFFIXES.get(_reader_for(head_of(location)) or "", "")


def _read(location: Location, limits: Limits, codec: "Codec | None") -> "Source":
    if isinstance(location, str) and is_zarr(location):
        from .zarr import read_zarr

        return read_zarr(location, limits, codec)
    head = head_of(location)
    if not head:
        raise UnreadableError("the file is empty")
    if advice := refusal(head, name_of(location)):
        raise UnreadableError(advice)
    if not (module := _reader_for(head)):
        raise UnreadableError("not a picture in any format that ppsd reads")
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
