"""Files to planes, codec and metadata. A file's format is told from its content."""

import dataclasses
import importlib
import re
from typing import TYPE_CHECKING

from ..errors import UnreadableError, reading
from ..picture.limits import Limits
from ..storage import Location, is_zarr, name_of, open_binary
from .native import warm_up
from .refusals import refusal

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


def _head(location: Location) -> bytes:
    with open_binary(location) as file:
        return file.read(_HEAD)


def _reader_for(head: bytes) -> str | None:
    return next((module for signature, module in _READERS if re.match(signature, head, re.DOTALL)), None)


def known_refusal(location: str) -> str | None:
    """What to tell about a file of a kind that holds pictures, but that ppsd does not read."""
    return None if is_zarr(location) else refusal(_head(location), location)


def is_picture(location: str) -> bool:
    """By its first bytes alone."""
    return is_zarr(location) or (_reader_for(head := _head(location)) is not None and not refusal(head, location))


def may_be_streamed(location: str) -> bool:
    return is_zarr(location) or _reader_for(_head(location)) == "tiff"


def usual_suffix(location: str) -> str:
    """For a file that came without a name."""
    return _SUFFIXES.get(_reader_for(_head(location)) or "", "")


def _read(location: Location, limits: Limits, codec: "Codec | None") -> "Source":
    if isinstance(location, str) and is_zarr(location):
        from .zarr import read_zarr

        return read_zarr(location, limits, codec)
    head = _head(location)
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
    if codec and "given" not in source.info.coding:
        source.add_note(
            "the file tells its own coding, so --codec is not used; for earlier damage, see --assume-quality"
        )
    return source
