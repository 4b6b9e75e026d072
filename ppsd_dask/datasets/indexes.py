"""Files that hold other files' offsets, sizes or checksums. In a copied dataset each is rebuilt or left out."""

import contextlib
import hashlib
import io
import json
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .. import storage
from ..containers import is_named_like_a_container, split_suffix
from ..engine.destination import are_identical
from ..errors import printable

INDEX = "an index of other files"

_DIGESTS = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}  # by their hex digits
_CHECKSUM_LINES = (
    re.compile(rb"\\?(?P<sum>[0-9a-fA-F]{32,128})(?:[ \t][ *]?(?P<name>[^\r\n]+))?\r?\n?"),  # GNU, or a bare digest
    re.compile(rb"\w+ ?\((?P<name>.+)\) ?= (?P<sum>[0-9a-fA-F]{32,128})\r?\n?"),  # BSD
    re.compile(rb"(?P<name>[^;\r\n][^\r\n]*?)[ \t]+(?P<sum>[0-9a-fA-F]{32,128}|[0-9a-fA-F]{8})\r?\n?"),  # SFV and kin
)
_CHECKSUM_NAME = re.compile(r"(?:md5|sha\d*|b2|check)sums?\b|\.(?:md5|sha\d+|sfv)$|^(?:tag)?manifest-\w+\.txt$")
_COMPANION = re.compile(r"(.+?)\.(?:idx|index|index\.sqlite|gzi|sig|asc|torrent|par2)")
_CONTAINER_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".parquet", ".zip")
_LARGEST = 2**30  # bytes of an index, which is held whole


class StaleIndexError(Exception):
    """An index cannot be rebuilt, for the reason given."""


class Mirrored(NamedTuple):
    """A file of the input, and the file in its place in the output."""

    before: str
    after: str
    depth: int  # the number of folders between it and the run's root

    def beside(self, relative: str) -> "Mirrored | None":
        """Return the file at a path from this one's folder, or None if the input has none there."""
        before, after, depth = storage.split(self.before)[0], storage.split(self.after)[0], self.depth - 1
        for part in relative.split("/"):
            if part == "..":
                before, after, depth = storage.split(before)[0], storage.split(after)[0], depth - 1
            elif part not in ("", "."):
                before, after, depth = storage.join(before, part), storage.join(after, part), depth + 1
            if depth < -1:
                return None
        if relative.startswith("/") or storage.is_url(relative) or not storage.signature(before):
            return None
        if not storage.signature(after):
            raise StaleIndexError(f"the output has no {printable(relative)}")
        return Mirrored(before, after, depth)

    def find(self, relative: str) -> "Mirrored | None":
        """Return the file at a path from this one's folder, or from the nearest folder above that has it."""
        return next(filter(None, (self.beside("../" * up + relative) for up in range(self.depth + 1))), None)


def _digest(location: str, digits: int) -> str:
    with storage.open_binary(location) as file:
        if digits in _DIGESTS:
            return hashlib.file_digest(file, _DIGESTS[digits]).hexdigest()  # type: ignore[call-overload]
        crc = 0
        while block := file.read(2**22):
            crc = zlib.crc32(block, crc)
        return f"{crc:08x}"


def _tar_members(location: str) -> Iterator[tarfile.TarInfo]:
    with storage.open_binary(location) as file, tarfile.open(fileobj=file) as archive:
        yield from (member for member in archive if member.isfile())


def _dali_index(index: Mirrored, data: bytes) -> bytes:
    """Rebuild DALI's index of a WebDataset shard: a header, then each sample's extensions, offsets, sizes and names."""
    stem = storage.file_name(index.before).rpartition(".")[0]
    if not (shard := index.find(stem.removesuffix(".tar") + ".tar")):
        raise StaleIndexError("its tar file is not beside it")
    pairs = zip(_tar_members(shard.before), _tar_members(shard.after), strict=False)
    moved = {old.offset_data: (old, new) for old, new in pairs}
    header, *samples = data.decode(errors="surrogateescape").splitlines()
    lines, width = [header], 3 if header.startswith("v1.1") else 4
    for sample in samples:
        words, fields = sample.split(), []
        for at in range(0, len(words), width):
            old, new = moved[int(words[at + 1])]
            if (old.size, old.name) != (int(words[at + 2]), new.name):
                raise StaleIndexError("it does not fit its tar file's members")
            fields += [words[at], str(new.offset_data), str(new.size), *words[at + 3 : at + width]]
        lines.append(" ".join(fields))
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")


def _wids_index(index: Mirrored, data: bytes) -> bytes:
    """Rebuild a wids list of shards. An entry with an absolute address still means the original, and stays."""
    content = json.loads(data)
    for entry in content.get("shardlist", ()):
        if not content.get("base") and (shard := index.beside(entry["url"])):
            if "filesize" in entry:
                entry["filesize"] = (storage.signature(shard.after) or (0,))[0]
            if "md5sum" in entry:
                entry["md5sum"] = _digest(shard.after, 32)
    return data if content == json.loads(data) else json.dumps(content, indent=2).encode() + b"\n"


def _parquet_summary(index: Mirrored, data: bytes) -> bytes:
    """Rebuild a folder's `_metadata`, which repeats the footers of its Parquet files."""
    import pyarrow.parquet as pq

    old, footers = pq.read_metadata(io.BytesIO(data)), []
    paths = dict.fromkeys(old.row_group(number).column(0).file_path for number in range(old.num_row_groups))
    parts = {path: index.beside(path) for path in paths}
    if all(part and are_identical(part.before, part.after) for part in parts.values()):
        return data
    for path, part in parts.items():
        if part is None:
            raise StaleIndexError(f"the input has no {printable(path)}")
        with storage.open_binary(part.after) as file:
            footers.append(pq.read_metadata(file))
        footers[-1].set_file_path(path)
    for footer in footers[1:]:
        footers[0].append_row_groups(footer)
    footers[0].write_metadata_file(rebuilt := io.BytesIO())
    return rebuilt.getvalue()


def _hadoop_crc(index: Mirrored, data: bytes) -> bytes:
    """Rebuild Hadoop's `.NAME.crc`: a signature, a block size, and the CRC-32 of each block."""
    subject, size = index.beside(storage.file_name(index.before)[1:-4]), int.from_bytes(data[4:8])
    if subject is None:
        return data
    with storage.open_binary(subject.after) as file:
        return data[:8] + b"".join(zlib.crc32(block).to_bytes(4) for block in iter(lambda: file.read(size), b""))


def _checksum_list(index: Mirrored, data: bytes) -> bytes:
    """Replace each digest that is that of an input. Other text, such as a list of ids, only looks like checksums."""
    name, lines, is_checked = storage.file_name(index.before), data.splitlines(keepends=True), False
    for number, line in enumerate(lines):
        found = next(filter(None, (each.fullmatch(line) for each in _CHECKSUM_LINES)), None)
        if not found or len(old := found["sum"].decode()) not in (8, *_DIGESTS):
            continue
        path = found["name"].decode(errors="surrogateescape") if found["name"] else name.rpartition(".")[0]
        if (subject := index.find(path)) and _digest(subject.before, len(old)) == old.lower():
            new, is_checked = _digest(subject.after, len(old)), True
            lines[number] = line.replace(old.encode(), (new.upper() if old.isupper() else new).encode(), 1)
    if not is_checked and _CHECKSUM_NAME.search(name.lower()):
        raise StaleIndexError("none of its checksums could be verified")
    return b"".join(lines)


def _unknown_companion(index: Mirrored, data: bytes) -> bytes:
    """Keep an index or signature in a format that we do not write, if the file that it is named after is unchanged."""
    found = _COMPANION.fullmatch(storage.file_name(index.before))
    assert found
    for name in (found[1], *(split_suffix(found[1])[0] + each for each in _CONTAINER_SUFFIXES)):
        if (subject := index.beside(name)) and not are_identical(subject.before, subject.after):
            raise StaleIndexError(f"{printable(name)} has changed, and ppsd does not write this kind of index")
    return data


Rebuilder = Callable[[Mirrored, bytes], bytes]
# A file may describe those of the kinds before its own, so they are rebuilt in this order.
REBUILDERS = (_dali_index, _wids_index, _parquet_summary, _hadoop_crc, _checksum_list, _unknown_companion)


def rebuilder_for(name: str, head: bytes) -> Rebuilder | None:
    """Return the function that rebuilds a file with this name and start, or None if it is no index."""
    if re.match(rb"v1\.[12] \d+\r?\n", head):
        return _dali_index
    if name.endswith(".json") and re.search(rb'"(?:wids[-_]|shardlist")', head):
        return _wids_index
    if name == "_metadata" and head.startswith(b"PAR1"):
        return _parquet_summary
    if name.startswith(".") and name.endswith(".crc") and head.startswith(b"crc\0"):
        return _hadoop_crc
    is_text = b"\0" not in head and not is_named_like_a_container(name)
    first = head.partition(b"\n")[0]
    if is_text and (_CHECKSUM_NAME.search(name.lower()) or any(each.fullmatch(first) for each in _CHECKSUM_LINES[:2])):
        return _checksum_list
    return _unknown_companion if _COMPANION.fullmatch(name) else None


def rebuild(index: Mirrored, rebuilder: Rebuilder) -> bytes | None:
    """Return the index as it is true of the output, or None if it is true as it stands. Raises StaleIndexError."""
    with storage.open_binary(index.before) as file:
        if rebuilder is not _unknown_companion and storage.size_of(file) > _LARGEST:
            raise StaleIndexError("it is too large to rebuild")
        data = b"" if rebuilder is _unknown_companion else file.read()
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, RuntimeError, tarfile.TarError):
        return None if (rebuilt := rebuilder(index, data)) == data else rebuilt
    raise StaleIndexError("it does not fit the files that it describes")
