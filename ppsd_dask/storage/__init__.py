"""Local paths and fsspec URLs. Names are literal, and use forward slashes on every system."""

import contextlib
import io
import os
import posixpath
import re
import shutil
import stat
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import public
from . import remote, urls
from .urls import is_web

Location = str | bytes  # a path or URL; or the file's content
Name = str | os.PathLike[str]
_URL = re.compile(r"(?:[a-zA-Z][\w+.-]+::)*[a-zA-Z][\w+.-]+://")
_WITHIN = re.compile(r"((?:zip|tar|libarchive)://)(.*?)(::.+)", re.DOTALL)  # a path inside another file
_DESCRIPTOR = re.compile(r"/dev/stdin|/(?:dev|proc/\w+)/fd/\d+")


class NamedBytes(bytes):
    """A file's content, and what messages call it."""

    name: str

    @classmethod
    def of(cls, data: bytes, name: str) -> "NamedBytes":
        named = cls(data)
        named.name = name
        return named


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def is_within_a_file(location: str) -> bool:
    return _WITHIN.fullmatch(location) is not None


def split(location: str) -> tuple[str, str]:
    """Return a location's folder and its name.

    >>> split("photos/a.jpg"), split("zip://2024/a.jpg::s3://b/c.zip")
    (('photos', 'a.jpg'), ('zip://2024::s3://b/c.zip', 'a.jpg'))
    """
    if found := _WITHIN.fullmatch(location):
        folder, _, name = found[2].rstrip("/").rpartition("/")
        return found[1] + folder + found[3], name
    address, query = urls.split_query(location)
    folder, _, name = address.rpartition("/")
    return folder, name + query


def file_name(location: str, *, distinct: bool = False) -> str:
    """Return a location's last part without any query. `distinct` tells apart addresses that differ only in that.

    >>> file_name("https://host/a.jpg?sig=1/2"), file_name("what?.jpg")
    ('a.jpg', 'what?.jpg')
    """
    stem, suffix = posixpath.splitext(split(public(location))[1])
    return f"{stem}-{chosen}{suffix}" if distinct and (chosen := urls.query_hash(location)) else stem + suffix


def join(folder: str, name: str) -> str:
    if found := _WITHIN.fullmatch(folder):
        return found[1] + f"{found[2].rstrip('/')}/{name}".lstrip("/") + found[3]
    address, query = urls.split_query(folder)
    return f"{address}/{name}{query}"


def parts(folder: str) -> list[str]:
    """Return the folders on the way to one, among which an archive counts."""
    if found := _WITHIN.fullmatch(folder):
        return [*parts(found[3][2:]), *filter(None, found[2].split("/"))]
    return public(folder).split("/")


def normalise(location: str | os.PathLike[str]) -> str:
    name = os.fspath(location).removeprefix("file://")
    name = urls.simplified(name) if is_url(name) else name
    return name if os.sep == "/" or is_url(name) else re.sub("^/(?=[a-zA-Z]:)", "", name.replace(os.sep, "/"))


def several(names: Name | Iterable[Name]) -> Iterator[str]:
    """Return one name or many as normalised locations."""
    return map(normalise, [names] if isinstance(names, str | os.PathLike) else names)


def absolute(location: str) -> str:
    """Return a location that means the same on workers, which do not share the driver's current folder."""
    return location if is_url(location) else normalise(os.path.abspath(location))  # noqa: PTH100


def name_of(location: Location) -> str:
    return public(location) if isinstance(location, str) else getattr(location, "name", "the given bytes")


def is_descriptor(location: str) -> bool:
    """Return True for a name such as /dev/stdin, which means another file in each process."""
    return _DESCRIPTOR.fullmatch(location) is not None


def is_pipe(location: str) -> bool:
    """Return True for what can be read only once, and only by this process."""
    try:
        return is_descriptor(location) or (not is_url(location) and Path(location).is_fifo())
    except OSError:
        return False


def exists(location: str) -> bool:
    return remote.exists(location) if is_url(location) else os.path.lexists(location)


def is_folder(location: str) -> bool:
    return remote.is_folder(location) if is_url(location) else os.path.isdir(location)  # noqa: PTH112


def is_zarr(location: str) -> bool:
    if is_url(location) and public(location).rstrip("/").lower().endswith(".zarr"):
        return True
    return is_folder(location) and any(exists(join(location, name)) for name in ("zarr.json", ".zarray", ".zgroup"))


def signature(location: str) -> tuple[Any, ...] | None:
    """Return a file's size and time, which change with its content; None if it is no file or tells none."""
    try:
        if is_url(location):
            return remote.signature(location)
        status = os.stat(location)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return (status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None


def files_below(folder: str) -> Iterator[tuple[str, int]]:
    """Yield each file's name within a folder, and its size."""
    if is_url(folder):
        yield from remote.files_below(folder)
        return
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                path = f"{normalise(parent)}/{name}"
                yield path[len(folder) + 1 :], os.path.getsize(path)  # noqa: PTH202


def _files_in(folder: str) -> Iterator[str]:
    for parent, folders, files in os.walk(folder):
        folders.sort()
        yield from (f"{parent}/{name}" for name in sorted(files))


def listing(location: str) -> Iterator[tuple[Any, ...]]:
    """Yield each file's name, size and time, for inputs too large to read twice."""
    if is_url(location):
        with remote.filesystem(location) as (system, path):
            system.invalidate_cache()
            found = sorted(system.find(path, detail=True).items())
        for name, details in found:
            marks = ("size", "mtime", "LastModified", "ETag", "updated", "created")
            yield (public(name), *map(details.get, marks))
        return
    for name in _files_in(location) if is_folder(location) else [location]:
        status = os.stat(name)  # noqa: PTH116
        yield os.path.relpath(name, location), status.st_size, status.st_mtime_ns


def total_size(location: str) -> int | None:
    """Return the bytes of a file or of all below a folder, or None for a folder on a web server."""
    if found := signature(location):
        return found[0]
    if is_zarr(location) or is_folder(location):
        return None if is_web(location) else sum(size for _, size in files_below(location))
    with open_binary(location) as file:
        return size_of(file)


def remove(location: str) -> None:
    if is_url(location):
        remote.remove(location)
    elif Path(location).is_dir() and not Path(location).is_symlink():
        shutil.rmtree(location)
    elif exists(location):
        Path(location).unlink(missing_ok=True)


def open_binary(location: Location) -> BinaryIO:
    if isinstance(location, bytes):
        return io.BytesIO(location)
    return remote.open_binary(location) if is_url(location) else Path(location).open("rb")


def size_of(file: BinaryIO) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def read_bytes(location: Location) -> bytes:
    if isinstance(location, bytes):
        return location
    return remote.read_bytes(location) if is_url(location) else Path(location).read_bytes()


def read_ranges(location: Location, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
    """Read the bytes at each offset and length, and no others."""
    if isinstance(location, str) and is_url(location):
        return remote.read_ranges(location, ranges)
    with open_binary(location) as file:
        return [file.read(length) for offset, length in ranges if file.seek(offset) == offset]


def copy_times(source: str, location: str) -> bool:
    """Give a file the times of another. Return False unless both are local."""
    if is_url(source) or is_url(location):
        return False
    status = os.stat(source)  # noqa: PTH116
    os.utime(location, ns=(status.st_atime_ns, status.st_mtime_ns))
    return True
