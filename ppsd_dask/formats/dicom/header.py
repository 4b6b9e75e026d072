"""The attributes of one DICOM file. Only those that lay out its pixels are ever asked for."""

import contextlib
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from pydicom import uid
from pydicom.filereader import read_partial

from ...errors import UnreadableError
from ...storage import Location, NamedBytes, absolute, name_of, open_binary

AFTER_SERIES, PER_FRAME, PIXELS = 0x0020000F, 0x52009230, 0x7FE00008  # tags that reading may stop at
_KEYWORDS = {0x0008: "FloatPixelData", 0x0009: "DoubleFloatPixelData", 0x0010: "PixelData"}  # by their element
_DEFLATED = uid.DeflatedExplicitVRLittleEndian.encode()
_MOST_INFLATED = 2**29  # bytes


@contextlib.contextmanager
def hiding_values() -> Iterator[None]:
    """Replace pydicom's warnings and errors, which quote values that may be a patient's."""
    warnings.filterwarnings("ignore", module="pydicom")
    try:
        yield
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise UnreadableError("damaged or cut off: its DICOM attributes cannot be read") from None


def first_of(dataset: Any, *path: str) -> Any:
    """Return an attribute in the first items of nested sequences, or None."""
    for sequence in path[:-1]:
        if not dataset.get(sequence):
            return None
        dataset = dataset.get(sequence)[0]
    return dataset.get(path[-1])


def _inflated(file: BinaryIO) -> bytes | None:
    """Return a file that is deflated as a whole as an ordinary one, or None for any other."""
    head = file.read(144)
    meta = file.read(min(int.from_bytes(head[140:], "little"), 2**16)) if head[132:136] == b"\2\0\0\0" else b""
    if _DEFLATED not in meta:
        return None
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    data = inflater.decompress(file.read(_MOST_INFLATED), _MOST_INFLATED)
    if len(data) == _MOST_INFLATED:
        raise UnreadableError("too large: it inflates to over 512 MiB; undo that first, as with: dcmconv +te FILE OUT")
    return head + meta.replace(_DEFLATED, uid.ExplicitVRLittleEndian.encode().ljust(len(_DEFLATED), b"\0")) + data


@dataclass(frozen=True)
class Header:
    location: Location
    dataset: Any
    end: int  # of what was read
    element: bytes  # the start of the next one: its tag, and its type if that is explicit

    @classmethod
    def read(cls, location: Location, until: int = PIXELS) -> "Header":
        with open_binary(location) as file, hiding_values():
            if data := _inflated(file):
                return cls.read(NamedBytes.of(data, name_of(location)), until)
            file.seek(0)
            dataset = read_partial(file, stop_when=lambda tag, *_: tag >= until)
            place = location if isinstance(location, bytes) else absolute(location)
            return cls(place, dataset, file.tell(), file.read(8))

    @property
    def pixel_keyword(self) -> str | None:
        """The name of the attribute that holds the pixels, or None if they do not follow."""
        group, element = struct.unpack_from("<HH" if self.syntax.is_little_endian else ">HH", self.element + bytes(4))
        return _KEYWORDS.get(element) if group == 0x7FE0 else None

    @property
    def is_float(self) -> bool:
        return self.pixel_keyword in ("FloatPixelData", "DoubleFloatPixelData")

    @property
    def syntax(self) -> Any:
        return self.dataset.file_meta.TransferSyntaxUID

    @property
    def frames(self) -> int:
        return self.number("NumberOfFrames") or 1

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.number("Rows"), self.number("Columns")

    @property
    def whole_shape(self) -> tuple[int, int]:
        """The shape of a slide's level, whose tiles the frames are. Zero for other files."""
        return self.number("TotalPixelMatrixRows"), self.number("TotalPixelMatrixColumns")

    @property
    def flavour(self) -> str:
        """VOLUME for a slide's level, or LABEL, OVERVIEW or THUMBNAIL."""
        kinds = self.dataset.get("ImageType") or ()
        return next((each for each in ("LABEL", "OVERVIEW", "THUMBNAIL") if each in kinds), "VOLUME")

    def number(self, name: str) -> int:
        return int(self.dataset.get(name) or 0)

    def of_frame(self, frame: int, group: str, name: str) -> Any:
        """Return an attribute that stands in a frame's own functional group, in the shared one, or by itself."""
        each = self.dataset.get("PerFrameFunctionalGroupsSequence") or ()
        places = (
            first_of(each[frame], group, name) if frame < len(each) else None,
            first_of(self.dataset, "SharedFunctionalGroupsSequence", group, name),
            self.dataset.get(name),
        )
        return next((found for found in places if found not in (None, "")), None)
