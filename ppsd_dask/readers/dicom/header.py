"""The attributes of one DICOM file. Only those that lay out its pixels are ever asked for."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pydicom.filereader import read_partial

from ...errors import UnreadableError
from ...storage import Location, absolute, open_binary

AFTER_SERIES, PER_FRAME, PIXELS = 0x0020000F, 0x52009230, 0x7FE00008  # tags that reading may stop at


@contextlib.contextmanager
def discreetly() -> Iterator[None]:
    """pydicom's warnings and errors quote the values at fault, which may be a patient's."""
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
    """An attribute in the first items of nested sequences, or None."""
    for sequence in path[:-1]:
        if not dataset.get(sequence):
            return None
        dataset = dataset.get(sequence)[0]
    return dataset.get(path[-1])


@dataclass(frozen=True)
class Header:
    location: Location
    dataset: Any
    end: int  # of what was read

    @classmethod
    def read(cls, location: Location, until: int = PIXELS) -> "Header":
        with open_binary(location) as file, discreetly():
            dataset = read_partial(file, stop_when=lambda tag, *_: tag >= until)
            return cls(location if isinstance(location, bytes) else absolute(location), dataset, file.tell())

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
        """That of a slide's level, whose tiles the frames are. Zero for other files."""
        return self.number("TotalPixelMatrixRows"), self.number("TotalPixelMatrixColumns")

    @property
    def flavour(self) -> str:
        """VOLUME for a slide's level, or LABEL, OVERVIEW or THUMBNAIL."""
        kinds = self.dataset.get("ImageType") or ()
        return next((each for each in ("LABEL", "OVERVIEW", "THUMBNAIL") if each in kinds), "VOLUME")

    def number(self, name: str) -> int:
        return int(self.dataset.get(name) or 0)

    def of_frame(self, frame: int, group: str, name: str) -> Any:
        """An attribute that stands in a frame's own functional group, in the shared one, or by itself."""
        each = self.dataset.get("PerFrameFunctionalGroupsSequence") or ()
        places = (
            first_of(each[frame], group, name) if frame < len(each) else None,
            first_of(self.dataset, "SharedFunctionalGroupsSequence", group, name),
            self.dataset.get(name),
        )
        return next((found for found in places if found not in (None, "")), None)
