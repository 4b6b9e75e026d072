"""The stamp in every result, which says what made it, and its seal, which shows whether it was changed since.

The seal is a checksum of the file itself. A writer puts `BLANK` into its file, and `fill_seal` overwrites that.
The checksum leaves out every seal and the four bytes after it, where PNG keeps the CRC of the stamp's chunk.
"""

import hashlib
import io
import re
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import IO, Any

from ..errors import OutputError, printable
from . import files_below, is_folder, is_url, is_zarr, listing, open_binary, read_bytes, read_ranges, remote

VERSION = 3
_MARK = re.compile(rb"ppsd-dask result v(?:1 ([0-9a-f]{32})|(\d+) ([0-9a-f]{32}) ([0-9a-f]{8}) \(([\w ,-]*)\))")
_LABEL = b"ppsd-seal "
BLANK = _LABEL.decode() + "0" * 16
_SEAL = re.compile(_LABEL + rb"([0-9a-f]{16})(?:....|.{0,3}\Z)", re.DOTALL)
_LONGEST = len(BLANK) + 4
_GROUP = "zarr.json"

Expand = Callable[[Any], IO[bytes]]  # gives the content of a file that may be compressed


@dataclass(frozen=True)
class Stamp:
    """Which input, settings and method made a result."""

    fingerprint: str = "0" * 32  # of the input and the settings; zeros for a result saved from Python
    extras: str | None = "0" * 8  # of what belongs to the input and is not in its file. Version 1 has none
    method: str | None = ""  # the revision and the weights. Version 1 has none
    version: int = field(default=VERSION, compare=False)  # as it was read

    def __str__(self) -> str:
        """Return the text for a writer. Its seal is filled in once the file is finished."""
        return f"ppsd-dask result v{VERSION} {self.fingerprint} {self.extras} ({self.method}) {BLANK}"

    @classmethod
    def found_in(cls, data: bytes) -> "Stamp | None":
        if not (mark := _MARK.search(data)):
            return None
        if mark[1]:
            return cls(mark[1].decode(), None, None, 1)
        return cls(mark[3].decode(), mark[4].decode(), mark[5].decode(), int(mark[2]))

    @property
    def is_anonymous(self) -> bool:
        """Whether it tells nothing of its input. Two such stamps do not prove that results are the same."""
        return self.fingerprint == Stamp().fingerprint

    def has_origin_of(self, other: "Stamp") -> bool:
        return self.fingerprint == other.fingerprint and self.extras in (None, other.extras)


def _scan(stream: IO[bytes], context: bytes = b"") -> tuple[bytes, dict[int, bytes]]:
    """Return the checksum of the context and a stream, and the seals in that stream by their offsets."""
    digest, seals, offset, data = hashlib.sha256(context), {}, 0, b""
    while True:
        data += (block := stream.read(2**22))
        done, limit = 0, len(data) - _LONGEST if block else len(data)  # a seal may go on in the next block
        for found in _SEAL.finditer(data):
            if found.start() >= limit:
                break
            digest.update(data[done : found.start()] + bytes(len(found[0])))
            seals[offset + found.start(1)], done = found[1], found.end()
        end = max(done, limit)
        digest.update(memoryview(data)[done:end])
        offset, data = offset + end, data[end:]
        if not block:
            return digest.hexdigest()[:16].encode(), seals


def _mend_png_chunk(file: IO[bytes], stamp: bytes, end: int) -> None:
    file.seek(0)
    if file.read(4) == b"\x89PNG":
        head = file.read(end - 4)
        file.write(zlib.crc32(head[head.rindex(b"tEXt", 0, -len(stamp)) :]).to_bytes(4, "big"))


def fill_seal(file: IO[bytes], stamp: str, context: bytes = b"") -> None:
    """Write a finished file's checksum into each copy of `stamp`, a text that ends in `BLANK`.

    Other seals stay, since they belong to a container's members.
    """
    file.seek(0)
    (checksum, seals), text = _scan(file, context), stamp.encode()
    for offset in seals:
        end = offset + len(checksum)
        file.seek(max(0, end - len(text)))
        if file.read(len(text)) == text:
            file.seek(offset)
            file.write(checksum)
            _mend_png_chunk(file, text, end)


def _store_entries(folder: str) -> Iterator[tuple[Any, ...]]:
    """Describe a Zarr result's arrays without reading them whole: each chunk ends in its own checksum."""
    if is_url(folder):  # the listing has a tag or time for each object, and spares a request for each
        with remote.filesystem(folder) as (_, path):
            return iter([(name.removeprefix(path).lstrip("/"), *rest) for name, *rest in listing(folder)])

    def described(entry: tuple[str, int]) -> tuple[Any, ...]:
        name, size = entry
        start = 0 if name.endswith(".json") else max(0, size - 4)
        return name, size, read_ranges(f"{folder}/{name}", [(start, size)])

    with ThreadPoolExecutor(remote.AT_ONCE) as pool:
        return pool.map(described, sorted(files_below(folder)))


def _store_digest(folder: str) -> bytes:
    digest = hashlib.sha256()
    for entry in _store_entries(folder):
        # The marker goes after sealing, and file browsers leave hidden files in any folder that they show.
        if entry[0] not in (_GROUP, "unfinished.json") and not entry[0].endswith((".partial", ".DS_Store")):
            digest.update(repr(entry).encode())
    return digest.digest()


def sealed_group(folder: str, metadata: bytes) -> bytes:
    """Return a Zarr group's metadata with a seal that also covers all else in its folder."""
    fill_seal(stream := io.BytesIO(metadata), BLANK, _store_digest(folder))
    return stream.getvalue()


def _read(location: str, expand: Expand | None) -> tuple[bytes, dict[int, bytes]]:
    if is_zarr(location):
        return _scan(io.BytesIO(read_bytes(f"{location}/{_GROUP}")), _store_digest(location))
    with open_binary(location) as file:
        return _scan(expand(file) if expand else file)


def is_intact(location: str) -> bool:
    """Return True for a sealed file that has not changed since."""
    if is_folder(location):
        return False
    checksum, seals = _read(location, None)
    return checksum in seals.values()


def is_edited(location: str, expand: Expand | None = None) -> bool:
    """Return True for a sealed file or Zarr result that has changed since. Earlier releases sealed nothing."""
    try:
        checksum, seals = _read(location, expand)
    except Exception:  # whatever keeps it from being read or expanded, it is not known to be as it was written
        return True
    return bool(seals) and checksum not in seals.values()


def refuse_if_edited(location: str, expand: Expand | None = None) -> None:
    """Raise an OutputError if replacing a result would lose someone's changes. This reads the whole file."""
    if is_edited(location, expand):
        raise OutputError(f"{printable(location)}: was changed since ppsd wrote it; use --overwrite to replace it")
