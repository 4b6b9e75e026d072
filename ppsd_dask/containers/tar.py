"""Tar archives, such as WebDataset shards. What is not replaced is copied block for block.

The stamp is the comment of a pax global header, where `git archive` puts its commit.
"""

import contextlib
import itertools
import posixpath
import re
import shutil
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, BinaryIO

from ..errors import UnreadableError, printable
from ..storage import size_of
from ..storage.atomic import spool_beside
from ..storage.stamp import fill_seal
from . import compression
from .base import (
    HEAD,
    STAMP,
    Container,
    Member,
    Replacement,
    Replacements,
    check_expansion,
    pieces,
    read_exactly,
    reading_input,
    renamed,
    stale_hash_messages,
    unrenamable,
)

_BLOCK = tarfile.BLOCKSIZE
_MAX_HEADER_BYTES = 2**24
_MAX_PADDING_BYTES = 2**26  # in one run, in a compressed tar
_FIRST_SAMPLE = 8  # members
_TYPE, _MAGIC = slice(156, 157), slice(257, 265)


class _Header:
    """One entry's header blocks, as a file for tarfile to parse.

    tarfile takes a damaged header for the archive's end unless it is the first, so each is shown to it as the first.
    """

    def __init__(self, first_block: bytes, stream: BinaryIO) -> None:
        self.blocks, self.stream, self.at = first_block, stream, 0

    def tell(self) -> int:
        return self.at

    def read(self, size: int) -> bytes:
        start, self.at = self.at, self.at + size
        if not start <= self.at <= _MAX_HEADER_BYTES:
            raise UnreadableError("damaged: a member's header has an absurd length")
        self.blocks += read_exactly(self.stream, max(0, self.at - len(self.blocks)))
        return self.blocks[start : self.at]


@dataclass
class _Entry:
    header: bytes
    stream: BinaryIO
    info: tarfile.TarInfo | None = None  # None for blocks that belong to no member
    unread: int = 0  # of its data and padding

    def read(self, size: int) -> bytes:
        self.unread -= size
        return read_exactly(self.stream, size)

    def rest(self) -> Iterator[bytes]:
        size, self.unread = self.unread, 0
        return pieces(self.stream, size)


def _stored_size(info: tarfile.TarInfo) -> int:
    """Return the number of bytes that follow a member's header. A sparse file's holes are not among them."""
    if info.isdir() or info.islnk() or info.issym() or info.isdev():
        return 0
    parts: Any = info.sparse  # the offset and the length of each
    return info.size if parts is None else sum(length for _, length in parts)


def _parse(block: bytes, stream: BinaryIO) -> _Entry:
    header = _Header(block, stream)
    if block[_TYPE] == tarfile.XGLTYPE:
        size = tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape").size
        return _Entry(header.read(_BLOCK + size + -size % _BLOCK), stream)
    info = tarfile.TarFile(fileobj=header, encoding="utf-8").next()  # type: ignore[arg-type]
    if info is None or min(info.size, size := _stored_size(info)) < 0:
        raise UnreadableError("damaged: a member has a negative size")
    return _Entry(header.blocks, stream, info, size + -size % _BLOCK)


def _is_header(block: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


def _parsed_entries(stream: BinaryIO) -> Iterator[_Entry]:
    """Yield every block, in order. Archives may be joined, so the end of one is not the end of the file."""
    empty_blocks = 0
    while block := stream.read(_BLOCK):
        if block == bytes(_BLOCK):
            empty_blocks += 1
            yield _Entry(block, stream)
        elif empty_blocks >= 2 and not _is_header(block):
            yield _Entry(block, stream)
        else:
            entry, empty_blocks = _parse(block, stream), 0
            yield entry
            for _ in entry.rest():
                pass
    if not empty_blocks:
        raise UnreadableError("cut off: the mark that ends a tar is missing")


def _entries(file: BinaryIO) -> Iterator[_Entry]:
    """Yield a file's entries within the limits on expansion. Even to be copied, all of it must be expanded."""
    with reading_input():
        size, stream = size_of(file), compression.expanded(file)
        expanded = padding = 0
        for entry in _parsed_entries(stream):
            if stream is not file:
                expanded += len(entry.header) + entry.unread
                padding = 0 if entry.info else padding + len(entry.header)
                check_expansion(printable(entry.info.name) if entry.info else "its padding", expanded, size)
                if padding > _MAX_PADDING_BYTES:
                    raise UnreadableError(f"its padding expands past the limit of {_MAX_PADDING_BYTES >> 20} MiB")
            yield entry


def _stamp_in(header: bytes) -> bytes | None:
    found = re.fullmatch(rb"\d+ comment=(%b)\n\0*" % STAMP, header[_BLOCK:])
    return found[1] if found and header[_TYPE] == tarfile.XGLTYPE else None


def read_stamp(file: BinaryIO) -> bytes | None:
    return _stamp_in(compression.expanded(file).read(2 * _BLOCK))


def _new_header(info: tarfile.TarInfo, old_header: bytes, replacement: Replacement) -> bytes:
    """Return a replaced member's header, in the old one's dialect if the name still fits that."""
    is_gnu, is_pax = old_header[-_BLOCK:][_MAGIC] == tarfile.GNU_MAGIC, bool(info.pax_headers)
    info.name, info.size = renamed(info.name, replacement.suffix), len(replacement.data)
    info.pax_headers = {key: value for key, value in info.pax_headers.items() if key not in ("path", "size")}
    if not is_pax:
        with contextlib.suppress(ValueError):
            return info.tobuf(tarfile.GNU_FORMAT if is_gnu else tarfile.USTAR_FORMAT, "utf-8")
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8")


def _whole(entry: _Entry, head: bytes, size: int) -> bytes:
    return head + entry.read(size - len(head))


class Tar(Container):
    title = "tar"
    may_rename = True
    is_dataset = True

    def members(self) -> Iterator[Member]:
        for number, entry in enumerate(_entries(self.file)):
            if (info := entry.info) and info.isreg() and info.size and not info.issparse():
                head = entry.read(min(HEAD, info.size))
                yield Member(number, info.name, info.size, head, partial(_whole, entry, head, info.size))

    def bound_to_their_names(self, suffix: str) -> set[int]:
        names, targets = {}, set()
        for number, entry in enumerate(_entries(self.file)):
            if info := entry.info:
                names[number] = posixpath.normpath(info.name)
                if info.islnk() or info.issym():
                    folder = posixpath.dirname(info.name) if info.issym() else ""
                    targets.add(posixpath.normpath(posixpath.join(folder, info.linkname)))
        return unrenamable(names, targets, suffix)

    def _write(self, file: BinaryIO, replacements: Replacements, stamp: bytes) -> list[str]:
        if not (method := compression.method_in(self.file)):
            self._write_plain(file, replacements, stamp)
            return self._stale_hashes()
        # The seal comes first and covers all that follows, so it must be filled in before anything is compressed.
        with spool_beside(file) as plain:
            self._write_plain(plain, replacements, stamp)
            fill_seal(plain, stamp.decode())
            plain.seek(0)
            with compression.compressing(file, method) as stream:
                shutil.copyfileobj(plain, stream)
        return self._stale_hashes()

    def _stale_hashes(self) -> list[str]:
        """Warn of hashes in the first sample's JSON, where img2dataset keeps one."""
        first = (each for each in itertools.islice(self.members(), _FIRST_SAMPLE) if each.name.endswith(".json"))
        text = next((each.read() for each in first if each.size <= _MAX_HEADER_BYTES), b"")
        return stale_hash_messages(map(bytes.decode, re.findall(rb'"(\w+)"\s*:\s*"', text)), "JSON files")

    def _write_plain(self, file: IO[bytes], replacements: Replacements, stamp: bytes) -> None:
        file.write(tarfile.TarInfo.create_pax_global_header({"comment": stamp.decode()}))
        file.writelines(self._pieces(replacements))
        file.write(bytes(-file.tell() % tarfile.RECORDSIZE))

    def _pieces(self, replacements: Replacements) -> Iterator[bytes]:
        for number, entry in enumerate(_entries(self.file)):
            if entry.info and (new := replacements.take(number)):
                yield from (_new_header(entry.info, entry.header, new), new.data, bytes(-len(new.data) % _BLOCK))
            elif entry.info or not _stamp_in(entry.header):
                yield from itertools.chain([entry.header], entry.rest())


KIND = Tar
