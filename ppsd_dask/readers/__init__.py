"""Files to planes, codec and metadata. A file's format is told from its content."""

import importlib
import re
from typing import TYPE_CHECKING

from ..errors import UnreadableError, reading
from ..picture.limits import Limits
from ..storage import Location, is_zarr, name_of, open_binary

if TYPE_CHECKING:
    from ..codecs.base import Codec
    from ..picture.source import Source

_HEAD = 256

# A signature, and the module whose `read` opens such a file.
_READERS = (
    (rb"\xff\xd8\xff", "jpeg"),
    (rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ", "jpeg2000"),
    (rb"II[*+]\0|MM\0[*+]", "tiff"),
    (rb"RIFF....WEBP", "webp"),
    (rb"....ftyp(?:....){0,12}?avi[fs]", "video.avif"),
    (rb"....ftyp(?:....){0,12}?(?:hei[cxms]|hev[cx]|mif1)", "video.heif"),
    (rb"\0{2,3}\x01[\x40\x46]\x01", "video.hevc"),
    (rb"\x89PNG\r\n\x1a\n|BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0|GIF8[79]a|P[56]\s+[#\d]", "plain"),
)


def _reader_for(head: bytes) -> str | None:
    return next((module for signature, module in _READERS if re.match(signature, head, re.DOTALL)), None)


def is_picture(location: str) -> bool:
    """By its first bytes alone."""
    if is_zarr(location):
        return True
    with open_binary(location) as file:
        return _reader_for(file.read(_HEAD)) is not None


def open_source(location: Location, limits: Limits, codec: "Codec | None" = None) -> "Source":
    """Open a picture. `codec` tells how pixels that now lie in a lossless file were once compressed."""
    with reading(name_of(location)):
        if isinstance(location, str) and is_zarr(location):
            from .zarr_array import read_zarr

            return read_zarr(location, limits, codec)
        with open_binary(location) as file:
            head = file.read(_HEAD)
        if not head:
            raise UnreadableError("the file is empty")
        if not (module := _reader_for(head)):
            raise UnreadableError("not a picture in any format that ppsd reads")
        source = importlib.import_module(f".{module}", __name__).read(location, limits, codec)
    if codec and "given" not in source.info.coding:
        source.add_note("the file tells its own coding, so the given codec is not used")
    return source
