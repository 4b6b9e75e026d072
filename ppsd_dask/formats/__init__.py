"""Image files in and out. `sniff` tells what a file is from its first bytes, and opens it as a `Source`.

`table` lists the formats, each of which has a module that reads, writes and stamps it. `layout` fits a result to one.
"""

import contextlib
import dataclasses
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .. import storage
from ..errors import InputError, UnreadableError, reading
from ..picture.limits import Limits
from ..storage import Location
from ..storage.stamp import Stamp
from .native import warm_up
from .table import (
    CHOICES,
    DEFAULT,
    DICOM,
    FOR_SLIDES,
    IMAGE_SUFFIXES,
    SINKS,
    ZARR,
    Format,
    container_of,
    format_of,
    refusal,
    require_sink,
    sink_for,
    sink_like,
)

if TYPE_CHECKING:
    from ..codecs.base import Codec
    from ..picture.source import Source

__all__ = [
    "CHOICES",
    "DEFAULT",
    "DICOM",
    "FOR_SLIDES",
    "SINKS",
    "Format",
    "Limits",
    "SniffedFile",
    "format_of",
    "is_dicom_slide_folder",
    "is_image_head",
    "is_named_like_an_image",
    "open_source",
    "read_stamp",
    "refusal",
    "require_sink",
    "sink_for",
    "sink_like",
    "sniff",
]

_HEAD = 512  # bytes, which tell any format
_LARGEST_KEPT = 2**22  # bytes; for a larger file, opening it again costs nothing beside restoring it
_SLIDE_CLASS = b"1.2.840.10008.5.1.4.1.1.77.1.6"
_MOST_STRAYS = 8  # such as DICOMDIR and a scanner's log. More are a dataset's files, which a search must see


@dataclass(frozen=True)
class SniffedFile:
    """What the first bytes of a file tell. A Zarr store or a DICOM slide's folder counts as one file."""

    location: Location
    format: Format | None
    head: bytes = b""  # empty for a folder
    content: bytes | None = field(default=None, repr=False)  # all of it, if that was kept
    slide_files: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return storage.name_of(self.location)

    @property
    def refusal(self) -> str | None:
        """What to tell about it, if it is of a kind that holds images but that ppsd does not read as one."""
        return refusal(self.head, self.name)

    @property
    def is_readable(self) -> bool:
        """Whether it is taken when it is named."""
        return self.format is not None and not self.refusal

    @property
    def is_image(self) -> bool:
        """Whether a search takes it."""
        return self.format is not None and self.format.is_searched and not self.refusal

    @property
    def may_be_streamed(self) -> bool:
        return self.format is not None and self.format.is_streamed

    def needs_tiff(self) -> bool:
        """Return True for what a PNG cannot hold: a stack, bands, a map's system, or signed, wide or float samples.

        A file that cannot be read gives False, and its fault is told when it is opened.
        """
        with contextlib.suppress(InputError), reading(self.name):
            if self.format and not self.head:
                from ..picture import geo

                source = self._read(Limits(), None)
                info, is_map = source.info, geo.needs_geotiff(source.info.metadata.geo_tags)
                return bool(source.stack) or is_map or info.has_bands or not info.samples.fills_its_type
            if self.format and self.format.may_need_tiff:
                return self.format.function("needs_tiff")(self.content or self.location)
        return False

    def stamp(self) -> Stamp | None:
        """Return the stamp of a finished result, or None for any other file."""
        return read_stamp(self.content or self.location) if self.format else None

    def _read(self, limits: Limits, codec: "Codec | None") -> "Source":
        if advice := self.refusal:
            raise UnreadableError(advice)
        if not self.format:
            raise UnreadableError("not an image in any format that ppsd reads" if self.head else "the file is empty")
        if self.slide_files:
            return self.format.function("read_slide")(self.location, self.slide_files, limits, codec)
        if not self.format.is_store:
            warm_up()
        source = self.format.function(self.format.reader)(self.content or self.location, limits, codec)
        if self.head and isinstance(self.location, str):
            from .sidecars import with_sidecars

            source.info = with_sidecars(source.info, self.location)
        return source

    def open(self, limits: Limits, codec: "Codec | None" = None) -> "Source":
        """Open the image as its file tells it. `codec` says how pixels in a lossless file were once compressed."""
        with reading(self.name):
            source = self._read(limits, codec)
            source.info = dataclasses.replace(source.info, metadata=source.info.metadata.completed())
        if codec and not source.info.coding.given:
            source.add_note(
                "--codec is not used, as the file names its own codec; for earlier compression, see --assume-quality"
            )
        return source


def _sniff_file(location: Location, *, keeps_content: bool = False) -> SniffedFile:
    with storage.open_binary(location) as file:
        found = format_of(head := file.read(_HEAD))
        is_local = isinstance(location, str) and not storage.is_url(location)
        is_read_whole = found and not found.is_streamed
        if keeps_content and is_local and is_read_whole and os.fstat(file.fileno()).st_size <= _LARGEST_KEPT:
            return SniffedFile(location, found, head, head + file.read())
    return SniffedFile(location, found, head)


def sniff(location: Location, *, keeps_content: bool = False) -> SniffedFile:
    """Tell what a file is, opening it once. Raise an OSError if it is missing, or is a folder but no image.

    With `keeps_content`, a small local image is read whole, so that its stamp and its pixels need no further opening.
    """
    if isinstance(location, str) and storage.is_zarr(location):
        return SniffedFile(location, ZARR)
    try:
        return _sniff_file(location, keeps_content=keeps_content)
    except OSError:  # Only what fails as a file is asked if it is a folder, as that is a request for a URL.
        is_folder = isinstance(location, str) and storage.is_folder(location)
        if is_folder and (files := _slide_files(str(location), _file_names(str(location)))):
            return SniffedFile(location, DICOM, slide_files=files)
        raise


def open_source(location: Location, limits: Limits, codec: "Codec | None" = None) -> "Source":
    """Sniff an image and open it."""
    with reading(storage.name_of(location)):
        return sniff(location, keeps_content=True).open(limits, codec)


def read_stamp(location: Location) -> Stamp | None:
    """Return the stamp of a finished result, or None for any other file, and for none."""
    with contextlib.suppress(OSError, ValueError, OverflowError):
        if isinstance(location, str) and storage.is_pipe(location):  # opening it would wait for a writer
            return None
        if isinstance(location, str) and storage.is_zarr(location):
            with storage.open_binary(storage.join(location, "zarr.json")) as file:
                return Stamp.found_in(file.read(2**15))
        with storage.open_binary(location) as file:
            if (found := format_of(file.read(_HEAD))) and found.stamp_place:
                file.seek(0)
                return Stamp.found_in(found.stamp_place(file))
    return None


def is_image_head(head: bytes) -> bool:
    """Return True if a container's member starts like an image. A result in a DICOM's place would be no DICOM."""
    sniffed = SniffedFile("", format_of(head), head)
    return sniffed.is_image and sniffed.format != DICOM


def is_named_like_an_image(name: str) -> bool:
    """Return True for a name with the extension of an image file."""
    _, dot, suffix = name.rpartition(".")
    return dot + suffix.lower() in IMAGE_SUFFIXES


def _file_names(folder: str) -> list[str]:
    if storage.is_url(folder):
        return sorted(name for name, is_folder in storage.remote.list_folder(folder) if not is_folder)
    with os.scandir(folder) as entries:
        return sorted(each.name for each in entries if each.is_file())


def _slide_files(folder: str, names: Iterable[str]) -> tuple[str, ...]:
    """Return the files of the one DICOM slide in a folder, or none as soon as any other image is met."""
    files, series, strays = [], set(), 0
    for location in (storage.join(folder, name) for name in names if not name.startswith(".")):
        try:
            sniffed = _sniff_file(location)
            if sniffed.format == DICOM and _SLIDE_CLASS in sniffed.head[132:]:
                series.add(DICOM.function("series_of")(location))
                files.append(location)
            elif sniffed.is_image or container_of(sniffed.head) or (strays := strays + 1) > _MOST_STRAYS:
                return ()
        except (OSError, InputError):  # taken one by one, the file at fault is named
            return ()
        if len(series) > 1:
            return ()
    return tuple(files)


def is_dicom_slide_folder(folder: str, names: Iterable[str]) -> bool:
    """Return True if the files called `names` are the levels of one slide, which makes their folder one input."""
    return bool(_slide_files(folder, names))
