"""PDFs. A member is a JPEG or JPEG 2000 image object, however often and wherever it is drawn.

The stamp is a comment before the last `startxref`, which no editor hands on.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import IO, BinaryIO, cast

import pikepdf

from ...errors import WARNING, UnreadableError, reason
from ...storage.atomic import spool_beside
from ..base import HEAD, STAMP, Container, Member, Replacements, pieces, reading_input, tail_of
from . import images, streams

_TAIL = 2**16
_END_OF_REVISION = re.compile(rb"startxref\s+(\d{1,18})\s+%%EOF")
_ENCRYPTED = "it is encrypted; if you may, decrypt it first, as with: qpdf --decrypt FILE plain.pdf"
_HEADS = {images.JPEG: b"\xff\xd8\xff", images.JPEG_2000: b"\0\0\0\x0cjP  \r\n\x87\n"}


def read_stamp(file: BinaryIO) -> bytes | None:
    found = re.search(rb"\n%%(%b)\nstartxref\s+\d+\s+%%%%EOF\s*\Z" % STAMP, tail_of(file, HEAD))
    return found[1] if found else None


def _last_table(file: BinaryIO) -> int:
    if not (offsets := _END_OF_REVISION.findall(tail_of(file, _TAIL))):
        raise UnreadableError("cut off: the mark that ends a PDF is missing")
    return int(offsets[-1])


def _count_revisions(file: BinaryIO, size: int) -> int:
    """Count the times that a PDF was saved, each of which appended a table of objects."""
    tables, window = set[int](), b""
    file.seek(0)
    for piece in pieces(file, size):
        window = window[-HEAD:] + piece
        tables.update(map(int, _END_OF_REVISION.findall(window)))

    def is_empty(offset: int) -> bool:
        file.seek(offset)
        return re.match(rb"xref\s+0 0\s", file.read(32)) is not None

    # In one save, linearising adds a table at offset 0, and Microsoft Office an empty one.
    return sum(0 < offset < size and not is_empty(offset) for offset in tables)


def _opened(file: BinaryIO) -> pikepdf.Pdf:
    _last_table(file)  # qpdf would rebuild a cut file from the pages that are left
    file.seek(0)
    try:
        pdf = pikepdf.open(file)
    except pikepdf.PasswordError as error:
        raise UnreadableError(_ENCRYPTED) from error
    except pikepdf.PdfError as error:  # its text begins with the address of the file object
        raise UnreadableError(f"damaged ({reason(error).rpartition(': ')[2]})") from error
    if pdf.is_encrypted:
        raise UnreadableError(_ENCRYPTED)
    return pdf


def _save(pdf: pikepdf.Pdf, file: BinaryIO) -> None:
    """Save the PDF without recoding any stream."""
    level = pikepdf.StreamDecodeLevel.none
    pdf.save(file, compress_streams=False, stream_decode_level=level, fix_metadata_version=False, deterministic_id=True)


def _as_file(image: pikepdf.Stream) -> bytes:
    data, filters = images.coded_data(image), images.filters(image)
    if filters[-1] == images.JPEG_2000:
        return streams.jpx_as_file(data)
    return streams.jpeg_as_file(data, images.parameters(image, len(filters) - 1, "/ColorTransform"), int(image.Height))


def _obstacle(image: pikepdf.Stream) -> str | None:
    if (obstacle := images.obstacle(image)) or images.filters(image)[-1] == images.JPEG:
        return obstacle
    if image.get("/SMaskInData"):
        return "its mask is coded with it"
    try:
        with reading_input():
            return streams.jpx_obstacle(images.coded_data(image))
    except UnreadableError:
        return None  # reading it tells why


def _new_object(image: pikepdf.Stream, new: bytes) -> bytes:
    coding = images.filters(image)[-1]
    as_stream = streams.jpeg_as_stream if coding == images.JPEG else streams.jpx_as_stream
    data = as_stream(new, images.coded_data(image))
    entries = pikepdf.Dictionary({key: value for key, value in image.items() if key not in ("/DecodeParms", "/DL")})
    entries.Filter, entries.Length = pikepdf.Name(coding), len(data)
    return b"%d %d obj\n%b\nstream\n%b\nendstream\nendobj\n" % (*image.objgen, entries.unparse(), data)


class Pdf(Container):
    title = "PDF"
    keeps_member_order = False  # qpdf numbers the objects anew
    read_ahead = 2**16

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self.pdf, self.messages = _opened(file), []
        self.is_signed = images.signed(self.pdf)
        if self.pdf.is_linearized:
            self.messages.append("it is no longer linearised for fast web view")
        elif "/Prev" in self.pdf.trailer and (earlier := _count_revisions(file, self.size) - 1) > 0:
            which = "its earlier revision is" if earlier == 1 else f"its {earlier} earlier revisions are"
            self.messages.append(f"{which} left out: the result holds only the document as it was last saved")
        if self.pdf.get_warnings():  # an update can build only on a sound table of objects
            self.messages.append(
                f"{WARNING}its structure had faults, which are mended as far as qpdf can; look it over"
            )
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
            _save(self.pdf, self.file)
            self.pdf = _opened(self.file)
        self.names = images.names(self.pdf)
        masks, places = images.masks(self.pdf), {each: place for place, each in enumerate(self.names)}
        self.images = [each for each in self.pdf.objects if images.is_lossy_image(each) and each.objgen not in masks]
        self.images.sort(key=lambda image: places.get(image.objgen, len(places)))

    def why_no_images(self) -> str:
        return "it has no JPEG or JPEG 2000 image, other than masks and inline images"

    def members(self) -> Iterator[Member]:
        for number, image in enumerate(self.images):
            with reading_input():
                name = self.names.get(image.objgen, f"object {image.objgen[0]}")
                size, head = int(image.get("/Length", 0)), _HEADS[images.filters(image)[-1]]
                member = Member(number, name, size, head, partial(_as_file, image), _obstacle(image))
            yield member

    def _write_update(self, file: IO[bytes], replacements: Replacements) -> None:
        """Write the input, with the new images appended as an incremental update.

        qpdf holds in memory every stream that it is handed, but none that it finds in a file.
        """
        size = self.file.seek(0, os.SEEK_END)
        self.file.seek(0)
        origin = self.file.seek(self.file.read(HEAD).index(b"%PDF-"))  # offsets count from there
        file.writelines(pieces(self.file, size - origin))
        file.write(b"\n")
        rows = []
        for number, image in enumerate(self.images):
            if new := replacements.take(number):
                rows.append(b"%d 1\n%010d %05d n \n" % (image.objgen[0], file.tell(), image.objgen[1]))
                file.write(_new_object(image, new.data))
        if rows:
            kept = {key: self.pdf.trailer[key] for key in ("/Size", "/Root", "/Info", "/ID") if key in self.pdf.trailer}
            trailer = pikepdf.Dictionary({**kept, "/Prev": _last_table(self.file)}).unparse()
            file.write(b"xref\n%btrailer\n%b\nstartxref\n%d\n%%%%EOF\n" % (b"".join(rows), trailer, file.tell()))
        file.seek(0)

    def _write(self, file: BinaryIO, replacements: Replacements, stamp: bytes) -> list[str]:
        with spool_beside(file) as updated:
            self._write_update(updated, replacements)
            with pikepdf.open(cast(BinaryIO, updated), inherit_page_attributes=False) as pdf:
                _save(pdf, file)
        _, keyword, end = tail_of(file, HEAD).rpartition(b"startxref")
        file.seek(-len(keyword + end), os.SEEK_END)
        file.write(b"%%%b\n%b%b" % (stamp, keyword, end))
        return self.messages


KIND = Pdf
