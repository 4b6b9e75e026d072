"""ZIP archives, and the comics, books and office documents that are such.

zipfile reads them. It cannot write a member back as it was (it needs the password, and codes names anew), so records
are copied here, and only their sizes and offsets are mended. The stamp is an extra field of the directory's last
record, since comic readers keep JSON in the archive's comment.
"""

import bz2
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, NamedTuple

from ..errors import UnreadableError
from ..formats import is_named_like_an_image
from .base import (
    HEAD,
    STAMP,
    Container,
    FetchError,
    Member,
    Replacement,
    Replacements,
    pieces,
    read_exactly,
    reading_input,
    renamed,
    tail_of,
    unrenamable,
)

_LOCAL, _CENTRAL = struct.Struct("<4s5H3I2H"), struct.Struct("<4s6H3I5H2I")
_END, _END_64, _LOCATOR = struct.Struct("<4s4H2IH"), struct.Struct("<4sQ2H2I4Q"), struct.Struct("<4sIQI")
_ZIP_64, _UNICODE_NAME, _STAMP_FIELD = 0x0001, 0x7075, 0x7370  # extra fields
_ENCRYPTED, _UTF_8 = 0x1, 0x800  # flags
_FULL = 0xFFFFFFFF  # stands for a number that is in the ZIP64 field
_LARGE = 2**31  # some readers take sizes and offsets as signed
_SIGNATURE = re.compile(
    r"_xmlsignatures/.*\.xml|META-INF/([^/]*\.(RSA|DSA|EC)|(document)?signatures\.xml)|.*\.dist-info/RECORD\.(jws|p7s)",
    re.I,
)
_OFFICE = {"word/": "DOCX", "ppt/": "PPTX", "xl/": "XLSX"}


class _Fixed(NamedTuple):
    """The start of a record in the central directory."""

    signature: bytes
    made_by: int
    needs: int
    flags: int
    method: int
    time: int
    date: int
    crc: int
    stored_size: int
    size: int
    name_length: int
    extra_length: int
    comment_length: int
    disk: int
    internal: int
    external: int
    offset: int


def _field(kind: int, body: bytes) -> bytes:
    return struct.pack("<HH", kind, len(body)) + body


def _updated_extra(extra: bytes, name: bytes, suffix: str | None) -> bytes:
    """Return the extra fields without ZIP64's and the stamp, and with the Unicode name following a new `suffix`."""
    fields, at = [], 0
    while at + 4 <= len(extra):
        kind, length = struct.unpack_from("<HH", extra, at)
        body, at = extra[at + 4 : at + 4 + length], at + 4 + length
        if kind == _UNICODE_NAME and suffix:  # it counts only with the checksum of the plain name
            body = body[:1] + struct.pack("<I", zlib.crc32(name)) + _renamed(body[5:], suffix)
        if kind not in (_ZIP_64, _STAMP_FIELD):
            fields.append(_field(kind, body))
    return b"".join(fields)


def _renamed(name: bytes, suffix: str | None) -> bytes:
    return renamed(name.decode("latin-1"), suffix).encode("latin-1")  # whatever its encoding is


@dataclass(slots=True)
class _Record:
    fixed: _Fixed  # with true sizes and offset, however large
    name: bytes
    extra: bytes
    comment: bytes

    def central(self, last_field: bytes) -> bytes:
        fixed, extra = self.fixed, self.extra
        if max(wide := (fixed.size, fixed.stored_size, fixed.offset)) >= _LARGE:
            extra = _field(_ZIP_64, struct.pack("<3Q", *wide)) + extra
            fixed = fixed._replace(size=_FULL, stored_size=_FULL, offset=_FULL, needs=max(fixed.needs, 45))
        extra += last_field
        fixed = fixed._replace(name_length=len(self.name), extra_length=len(extra), disk=0)
        return _CENTRAL.pack(*fixed) + self.name + extra + self.comment

    def local(self, extra: bytes) -> bytes:
        needs_to_size = self.fixed[2:10]
        return _LOCAL.pack(b"PK\3\4", *needs_to_size, len(self.name), len(extra)) + self.name + extra


def _compressed(data: bytes, method: int) -> tuple[zipfile.ZipInfo, bytes]:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(info := zipfile.ZipInfo("x"), data, method)
    return info, file.getvalue()[_LOCAL.size + 1 :][: info.compress_size]


def _end(count: int, start: int, end: int, comment: bytes) -> bytes:
    wide = b""
    if count >= 0xFFFF or end >= _LARGE:
        wide = _END_64.pack(b"PK\6\6", _END_64.size - 12, 45, 45, 0, 0, count, count, end - start, start)
        wide += _LOCATOR.pack(b"PK\6\7", 0, end, 1)
    count, size, start = min(count, 0xFFFF), min(end - start, _FULL), min(start, _FULL)
    return wide + _END.pack(b"PK\5\6", 0, 0, count, count, size, start, len(comment)) + comment


def _directory_start(file: BinaryIO) -> int:
    """Return the offset of the central directory. It is found from the end, as other data may precede an archive."""
    tail = tail_of(file, 2**17)
    at = tail.rindex(b"PK\5\6", 0, len(tail) - _END.size + 4)
    size, wide_at = _END.unpack_from(tail, at)[5], at - _LOCATOR.size - _END_64.size
    if wide_at >= 0 and tail.startswith(b"PK\6\6", wide_at):
        at, size = wide_at, _END_64.unpack_from(tail, wide_at)[8]
    return file.tell() - len(tail) + at - size


def read_stamp(file: BinaryIO) -> bytes | None:
    before, _, end = tail_of(file, 2**17).rpartition(b"PK\5\6")
    directory = before[-int.from_bytes(end[8:12], "little") - _END_64.size - _LOCATOR.size :]
    found = re.search(rb"ps..(%b)\0" % STAMP, directory.rpartition(b"PK\1\2")[2], re.DOTALL)
    return found[1] if found else None


class Zip(Container):
    read_ahead = 2**20

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self.archive = zipfile.ZipFile(file)
        self.directory_at = _directory_start(file)
        self.infos = self.archive.infolist()  # in the directory's order, which need not be that of the data
        self.stored_order = sorted(range(len(self.infos)), key=lambda index: self.infos[index].header_offset)
        starts = [self.infos[index].header_offset for index in self.stored_order]
        self.ends = dict(zip(self.stored_order, [*starts[1:], self.directory_at], strict=False))
        for index, info in enumerate(self.infos):
            if not 0 <= info.header_offset <= self.ends[index] - _LOCAL.size - info.compress_size:
                raise UnreadableError("damaged: its members overlap")
            if _SIGNATURE.fullmatch(info.filename) and self._holds_a_signature(info):
                self.is_signed = True
        self.title = self._title()
        self.may_rename = self.title == "ZIP"

    def _holds_a_signature(self, info: zipfile.ZipInfo) -> bool:
        """Return False for the empty list that LibreOffice leaves when the last signature is removed."""
        return not info.filename.endswith("signatures.xml") or b"SignedInfo" in self._start_of(info, 2**16)

    def _title(self) -> str:
        names = self.archive.namelist()
        if "mimetype" in names:
            kind = self._start_of(self.archive.getinfo("mimetype"), HEAD)
            return "EPUB" if b"epub" in kind else "ODF" if b"opendocument" in kind else "package"
        if "[Content_Types].xml" in names:
            folders = {name.partition("/")[0] + "/" for name in names}
            return next((title for folder, title in _OFFICE.items() if folder in folders), "package")
        return "ZIP"

    def _local_extra(self, info: zipfile.ZipInfo) -> bytes:
        """Return the extra fields of a member's local header, and leave the file at the member's data."""
        with reading_input():
            self.file.seek(info.header_offset)
            signature, *_, name_length, extra_length = _LOCAL.unpack(self.file.read(_LOCAL.size))
        if signature != b"PK\3\4":
            raise UnreadableError("damaged: a member is not where the directory says")
        return read_exactly(self.file, name_length + extra_length)[name_length:]

    def _start_of(self, info: zipfile.ZipInfo, size: int) -> bytes:
        """Return a member's first `size` bytes, expanding little more than those."""
        if info.flag_bits & _ENCRYPTED:
            raise UnreadableError("it is encrypted")
        # zipfile expands all that it has read of bzip2 and LZMA, however little is asked for.
        if info.compress_type == zipfile.ZIP_BZIP2:
            self._local_extra(info)
            return bz2.BZ2File(self.file).read(min(size, info.file_size))
        step = 2**12 if info.compress_type == zipfile.ZIP_LZMA else size
        with self.archive.open(info) as member:
            return b"".join(member.read(step) for _ in range(0, min(size, info.file_size), step))[:size]

    def _whole(self, info: zipfile.ZipInfo) -> bytes:
        data = self._start_of(info, max(info.file_size, 1))
        if zlib.crc32(data) != info.CRC:
            raise UnreadableError("damaged: its checksum is wrong")
        return data

    def members(self) -> Iterator[Member]:
        for number, index in enumerate(self.stored_order):
            info = self.infos[index]
            if info.is_dir() or not info.file_size or (info.external_attr >> 28) == 0o12:  # the last is a link
                continue
            try:
                with reading_input():
                    head = self._start_of(info, HEAD)
            except FetchError:
                raise
            except UnreadableError:
                if not is_named_like_an_image(info.filename):
                    continue
                head = b""  # reading it tells why
            yield Member(number, info.filename, info.file_size, head, partial(self._whole, info))

    def bound_to_their_names(self, suffix: str) -> set[int]:
        names = {number: self.infos[index].filename for number, index in enumerate(self.stored_order)}
        return unrenamable(names, set(), suffix)

    def _records(self) -> Iterator[_Record]:
        self.file.seek(self.directory_at)
        for info in self.infos:
            fixed = _Fixed(*_CENTRAL.unpack(read_exactly(self.file, _CENTRAL.size)))
            lengths = (fixed.name_length, fixed.extra_length, fixed.comment_length)
            name, extra, comment = (read_exactly(self.file, length) for length in lengths)
            fixed = fixed._replace(size=info.file_size, stored_size=info.compress_size)
            yield _Record(fixed, name, _updated_extra(extra, name, None), comment)

    def _replace(self, file: BinaryIO, record: _Record, new: Replacement, local_extra: bytes) -> None:
        info, stored = _compressed(new.data, record.fixed.method)
        flags = record.fixed.flags & _UTF_8 | info.flag_bits
        record.fixed = record.fixed._replace(flags=flags, crc=info.CRC, stored_size=len(stored), size=len(new.data))
        record.name = _renamed(record.name, new.suffix)
        record.extra = _updated_extra(record.extra, record.name, new.suffix)
        file.writelines([record.local(_updated_extra(local_extra, record.name, new.suffix)), stored])

    def _misplaced_mimetype(self) -> int | None:
        if self.title not in ("EPUB", "ODF"):
            return None
        info = self.archive.getinfo("mimetype")
        is_right = info is self.infos[0] and not info.header_offset and info.compress_type == zipfile.ZIP_STORED
        return None if is_right else self.infos.index(info)

    def _write(self, file: BinaryIO, replacements: Replacements, stamp: bytes) -> list[str]:
        records, messages = list(self._records()), []
        if (mimetype := self._misplaced_mimetype()) is not None:
            records[mimetype].fixed = records[mimetype].fixed._replace(offset=0, method=zipfile.ZIP_STORED)
            kind = Replacement(0, self._start_of(self.infos[mimetype], HEAD))
            self._replace(file, records[mimetype], kind, b"")
            messages.append(f"its mimetype is now first and stored, as {self.title} requires")
        for number, index in enumerate(self.stored_order):
            info, record = self.infos[index], records[index]
            if index == mimetype:
                continue
            record.fixed = record.fixed._replace(offset=file.tell())
            if new := replacements.take(number):
                self._replace(file, record, new, self._local_extra(info))
            else:
                self.file.seek(info.header_offset)
                file.writelines(pieces(self.file, self.ends[index] - info.header_offset))
        if mimetype is not None:
            records.insert(0, records.pop(mimetype))
        start, last_field = file.tell(), _field(_STAMP_FIELD, stamp + b"\0")
        file.writelines(record.central(last_field if record is records[-1] else b"") for record in records)
        file.write(_end(len(records), start, file.tell(), self.archive.comment))
        return messages


KIND = Zip
