"""What a TIFF page's tags say about its image."""

import contextlib
import logging
import re
from collections.abc import Iterator
from typing import Any

import tifffile

from ...errors import CUT_OFF, UnreadableError, detail
from ...picture import geo
from ...picture.metadata import DESCRIPTIVE_TAGS, NAMING_TAGS, Metadata, iptc
from ...picture.metadata.exif import EXIF, GPS, MAKER_NOTE, Directory, as_exif, pinned_note, read_directory
from ...picture.source import Payload
from ...picture.syntax import TiffDialect
from ...storage import Location, open_binary

# Without a handler, Python would print what tifffile logs about damage, beside our own line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_XMP, _IPTC, _PHOTOSHOP, _LAYERS = 700, 33723, 34377, 37724
_LARGEST_EXIF = 2**16
_KNOWN = {_IPTC, _PHOTOSHOP, 34675, 32997, 32998, 50674, 50838, 50839, *geo.GEO_TAGS, *DESCRIPTIVE_TAGS, EXIF, GPS}
_FIRST_PRIVATE = 32768


@contextlib.contextmanager
def opened(location: Location) -> Iterator[Any]:
    with open_binary(location) as file:
        tiff = tifffile.TiffFile(file, name="picture")
        if not tiff.pages:
            raise UnreadableError(CUT_OFF)
        if tiff.is_ome and names_other_files(tiff.ome_metadata or ""):  # tifffile would go and open them
            file.seek(0)
            tiff = tifffile.TiffFile(file, name="picture", is_ome=False)
        yield tiff


def all_pages(tiff: Any) -> list[Any]:
    """Return a file's pages. tifffile takes a link that leads beyond the file for their end, and this does not."""
    pages, file = [each.aspage() for each in tiff.pages], tiff.filehandle
    dialect = TiffDialect(tiff.byteorder, tiff.is_bigtiff)
    is_whole = dialect.directory(file, pages[-1].offset).end
    if is_whole and file.size <= dialect.number(file.read(tiff.tiff.offsetsize)) < 64 * file.size:
        raise UnreadableError(f"{CUT_OFF}: pages after number {len(pages)} are missing")
    return pages


def names_other_files(description: str) -> bool:
    own = re.search(r'<(?:\w+:)?OME\s[^>]*?UUID="([^"]*)"', description)
    named = set(re.findall(r"<(?:\w+:)?UUID[^>]*>([^<]*)<", description))
    return "BinaryOnly" in description or bool(named - {own and own[1]})


def nodata_of(page: Any) -> float | None:
    return geo.nodata_in(geo.tags_of(page))


def _raw(page: Any, code: int) -> bytes:
    """Return a tag's bytes, since tifffile interprets some tags, and writers disagree on their type."""
    if code not in page.tags:
        return b""
    tag, file = page.tags[code], page.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(min(tag.valuebytecount, file.size))


def _dpi(page: Any) -> tuple[float, float] | None:
    per_inch = {2: 1, 3: 2.54, 4: 25.4, 5: 25400}.get(page.resolutionunit)
    if 282 not in page.tags or not per_inch or min(page.resolution) <= 0:
        return None
    return page.resolution[0] * per_inch, page.resolution[1] * per_inch


def _states_a_layout(page: Any) -> bool:
    """Return True for a description that would make a reader look for pages that a result does not have."""
    return page.description.startswith(("Aperio", "Slide|", "<?xml", "<OME", "ImageJ=")) or page.is_shaped


def _exif_directory(page: Any) -> Directory:
    codes = tuple(code for code in (*DESCRIPTIVE_TAGS[_states_a_layout(page) :], EXIF, GPS) if code in page.tags)
    tiff = page.parent
    dialect = TiffDialect(tiff.byteorder, tiff.is_bigtiff)
    return read_directory(dialect, tiff.filehandle, page.offset, codes) if codes else {}


def _has_distant_note(directory: Directory) -> bool:
    """Return True for a maker note that is only sound further into the file than any block of EXIF reaches."""
    return pinned_note(directory)[0] > _LARGEST_EXIF


def _exif(page: Any) -> bytes | None:
    directory = _exif_directory(page)
    if _has_distant_note(directory):
        del directory[EXIF][MAKER_NOTE]
    return as_exif(directory, page.parent.byteorder) if directory else None


def page_metadata(page: Any) -> Metadata:
    packet = _raw(page, _XMP).rstrip(b"\0")
    return Metadata(
        page.iccprofile,
        _exif(page),
        packet if b"rdf:RDF" in packet else None,
        _dpi(page),
        geo_tags=geo.tags_of(page),
        iptc=_raw(page, _IPTC) or iptc.from_resources(_raw(page, _PHOTOSHOP)),
        texts=tuple((name, str(text)) for code, name in NAMING_TAGS.items() if (text := page.tags.valueof(code))),
    )


def unread_tags(page: Any) -> tuple[str, ...]:
    codes = sorted({tag.code for tag in page.tags if tag.code >= _FIRST_PRIVATE} - _KNOWN - {_LAYERS})
    has_left = {
        Payload("Photoshop's layers"): _LAYERS in page.tags,
        Payload("Photoshop's paths"): iptc.has_paths(_raw(page, _PHOTOSHOP)),
        "private tags of a scanner or an editor" + detail(", ".join(map(str, codes[:6]))): codes,
        "the camera's maker note, which cannot be moved": _has_distant_note(_exif_directory(page)),
    }
    return tuple(name for name, is_there in has_left.items() if is_there)
