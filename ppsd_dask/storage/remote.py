"""URLs, through fsspec. Its `rm`, `mv`, `cat` and `put` take names as patterns, so only one-file calls are used."""

import bisect
import contextlib
import errno
import functools
import io
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import PpsdError, SettingsError, printable, public, reason
from .urls import ARCHIVES, BUCKETED, is_web, protocol_of, simplified, split_chain

AT_ONCE = 16  # requests
_UPLOAD_PART, _MOST_PARTS = 2**24, 9000
_FIRST_READ, _LONGEST_READ = 2**16, 2**24  # bytes
_VALIDATORS = ("mtime", "LastModified", "Last-Modified", "ETag", "updated", "created", "CRC")


def as_os_error(error: Exception) -> OSError:
    """Turn a client library's exception into an OSError. fsspec calls a refused web request "not found"."""
    for each in (error, error.__cause__):
        if isinstance(status := getattr(each, "status", None), int):
            if status == 404:
                return FileNotFoundError(errno.ENOENT, "not found")
            return OSError(errno.EIO, f"the server answered {status} {getattr(each, 'message', '')}")
    if isinstance(error, PermissionError):
        return OSError(errno.EACCES, f"access is denied (403: {reason(error)})")
    if isinstance(error, FileNotFoundError):
        return as_os_error(error.__cause__) if isinstance(error.__cause__, OSError) else error
    return OSError(getattr(error, "errno", None) or errno.EIO, reason(error))


@functools.lru_cache(32)
def _archive(protocol: str, holder: str, *_state: object) -> Any:
    """Open an archive once. fsspec would read its index anew for each call, and with a client of its own."""
    import fsspec

    return fsspec.filesystem(protocol, fo=open_binary(holder), skip_instance_cache=True)


def _system_and_path(location: str) -> tuple[Any, str]:
    import fsspec

    first, holder = split_chain(url := simplified(location))
    if is_web(url):
        from .web import WebFileSystem

        return WebFileSystem(), url
    if holder is None:  # `::` is then part of a name, which fsspec would split
        system, path = fsspec.core.url_to_fs(url.replace("::", "\0"))
        return system, path.replace("\0", "::")
    if (protocol := protocol_of(first)) not in ARCHIVES:
        return fsspec.core.url_to_fs(url)
    # An open archive has one position, so threads and processes cannot share it.
    system = _archive(protocol, holder, signature(holder), os.getpid(), threading.get_ident())
    return system, first.partition("://")[2].strip("/")


@contextlib.contextmanager
def _plain_errors(location: str) -> Iterator[None]:
    try:
        yield
    except PpsdError:
        raise
    except Exception as error:
        plain = as_os_error(error)
        plain.filename = public(location)
        raise plain from error.__cause__


@contextlib.contextmanager
def filesystem(location: str) -> Iterator[tuple[Any, str]]:
    """Give a URL's file system and the path within it. Whatever fails inside becomes an OSError."""
    with _plain_errors(location):
        try:
            found = _system_and_path(location)
        except (ImportError, ValueError) as error:
            raise SettingsError(f"{printable(location)}: {reason(error)}") from error
        yield found


def exists(location: str) -> bool:
    with filesystem(location) as (system, path):
        system.invalidate_cache()  # other nodes write too
        try:
            return system.exists(path)
        except PermissionError:
            if "s3" not in _protocols(system):
                raise
            # To one who may not list the whole bucket, S3 says of a missing key that it is forbidden.
            bucket, _, key = path.partition("/")
            return _first_key(system, bucket, key) == key or _first_key(system, bucket, f"{key}/") is not None


def _first_key(system: Any, bucket: str, prefix: str) -> str | None:
    """Return the first key with a prefix, or None if there is none or nothing may be listed."""
    with contextlib.suppress(PermissionError):
        listing = system.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        return next((each["Key"] for each in listing.get("Contents", ())), None)
    return None


def _upload_to_s3(system: Any, local: str, path: str) -> None:
    mode, (bucket, _, key) = "overwrite", path.partition("/")
    try:
        system.call_s3("head_object", Bucket=bucket, Key=key)
    except FileNotFoundError:
        pass
    except PermissionError:
        mode = "create"
    part = max(_UPLOAD_PART, Path(local).stat().st_size // _MOST_PARTS)  # by itself, s3fs holds half a gigabyte
    system.put_file(local, path, chunksize=part, max_concurrency=4, mode=mode)


def is_folder(location: str) -> bool:
    if is_web(location):  # to fsspec every web page is a folder of its links
        return public(location).endswith("/")
    with filesystem(location) as (system, path), contextlib.suppress(PermissionError):
        return system.isdir(path)
    return False  # reading it as a file will tell what is forbidden


def signature(location: str) -> tuple[object, ...] | None:
    with filesystem(location) as (system, path):
        system.invalidate_cache()
        details = system.info(path)
    marks = [str(details[key]) for key in _VALIDATORS if details.get(key)]
    return (details["size"], *marks) if marks and details["type"] == "file" and details["size"] is not None else None


def list_folder(folder: str) -> list[tuple[str, bool]]:
    """Return each entry's name, and whether it is a folder."""
    with filesystem(folder) as (system, path):
        system.invalidate_cache()
        entries = [each for each in system.ls(path, detail=True) if each["name"].rstrip("/") != path.rstrip("/")]
    return [(each["name"].rstrip("/").rpartition("/")[2], each["type"] == "directory") for each in entries]


def files_below(folder: str) -> list[tuple[str, int]]:
    with filesystem(folder) as (system, path):
        system.invalidate_cache()
        found = system.find(path, detail=True)
    return [(name.removeprefix(path).lstrip("/"), details["size"]) for name, details in found.items()]


def remove(location: str) -> None:
    if not exists(location):
        return
    with filesystem(location) as (system, path), ThreadPoolExecutor(AT_ONCE if system.async_impl else 1) as pool:
        system.invalidate_cache()
        list(pool.map(system.rm_file, [path] if system.isfile(path) else system.find(path)))
        if not _is_object_store(system):
            for folder in [*sorted(system.find(path, withdirs=True), reverse=True), path]:
                with contextlib.suppress(OSError):
                    system.rmdir(folder)


def _protocols(system: Any) -> set[str]:
    return {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)


def _is_object_store(system: Any) -> bool:
    """Return True for a store that has no folders to make, and shows an upload only once it is whole."""
    return bool(_protocols(system) & {*BUCKETED, "memory"})


def _check_not_in_archive(location: str) -> None:
    if protocol_of(simplified(location)) in ARCHIVES:
        raise OSError(errno.EROFS, "it lies in an archive; name another place with -o")


def check_bucket(location: str) -> None:
    """Raise an OSError if the bucket is missing. A run needs rights only to a prefix, and none to the bucket."""
    _check_not_in_archive(location)
    with filesystem(location) as (system, path), contextlib.suppress(PermissionError):
        try:
            if _protocols(system) & BUCKETED:
                system.info(bucket := path.partition("/")[0])
        except FileNotFoundError:
            raise OSError(errno.ENXIO, f"the bucket {printable(bucket)} does not exist") from None


def upload(local: str, location: str, unfinished_name: str) -> None:
    _check_not_in_archive(location)
    with filesystem(location) as (system, path):
        if "s3" in _protocols(system):
            _upload_to_s3(system, local, path)
            return
        if _is_object_store(system):
            system.put_file(local, path)
            return
        folder = path.rpartition("/")[0]
        system.makedirs(folder, exist_ok=True)
        system.put_file(local, f"{folder}/{unfinished_name}")
        system.mv(f"{folder}/{unfinished_name}", path)


class _Object:
    """Byte ranges of one file, like `web.Download`."""

    def __init__(self, system: Any, path: str) -> None:
        self.system, self.path, self.takes_many_at_once = system, path, system.async_impl
        self.size = functools.cache(self._size)

    def _size(self) -> int:
        details = self.system.info(self.path)
        if details["type"] == "directory":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        return details["size"]

    def read(self, start: int, end: int | None) -> bytes:
        is_whole = (start, end) == (0, None)
        return self.system.cat_file(self.path) if is_whole else self.system.cat_file(self.path, start=start, end=end)

    def read_within(self, start: int, end: int) -> bytes:
        """Read a range that may pass the end."""
        return self.read(start, min(end, self.size())) if start < self.size() else b""

    def close(self) -> None:
        pass


def _object_at(location: str) -> Any:
    with filesystem(location) as (system, path):
        if not is_web(location):
            return _Object(system, path)
        from .web import Download

        return Download(system, path)


def read_bytes(location: str) -> bytes:
    with contextlib.closing(_object_at(location)) as stored, _plain_errors(location):
        return stored.read(0, None)


def read_ranges(location: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
    """Read the bytes at each offset and length. Ranges that nearly touch are fetched as one."""
    spans: list[list[int]] = []
    for offset, length in sorted(each for each in ranges if each[1]):
        if spans and offset - spans[-1][1] <= length // 4:
            spans[-1][1] = max(spans[-1][1], offset + length)
        else:
            spans.append([offset, offset + length])
    with contextlib.closing(_object_at(location)) as stored, _plain_errors(location):
        fetched = [stored.read(*span) for span in spans[:1]]  # which shows whether a web server knows ranges
        with ThreadPoolExecutor(AT_ONCE) as pool:
            fetched += (pool.map if stored.takes_many_at_once else map)(lambda span: stored.read(*span), spans[1:])
    starts = [start for start, _ in spans]

    def cut(offset: int, length: int) -> bytes:
        number = bisect.bisect_right(starts, offset) - 1
        return fetched[number][offset - starts[number] : offset - starts[number] + length] if length else b""

    return [cut(*each) for each in ranges]


class _ReadAhead(io.RawIOBase):
    """A remote file that reads the further ahead, the longer its reader goes forward.

    That suits both a header's few bytes and a shard's gigabytes. fsspec's own files fetch 50 MB for a header.
    """

    def __init__(self, location: str, stored: Any) -> None:
        self.name, self.at = location, 0
        self.held, self.held_from, self.ahead = b"", 0, _FIRST_READ
        self.stored = stored
        self._fetch(0)  # so that a missing file fails when it is opened

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with _plain_errors(self.name):
            at = offset + (self.stored.size() if whence == os.SEEK_END else self.at if whence == os.SEEK_CUR else 0)
        if at < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self.at = at
        return at

    def _fetch(self, wanted: int) -> None:
        goes_on = self.held and 0 <= self.at - self.held_from - len(self.held) <= max(self.ahead, 4 * _FIRST_READ)
        self.ahead = min(2 * self.ahead, _LONGEST_READ) if goes_on else _FIRST_READ
        self.held, self.held_from = b"", self.at
        with _plain_errors(self.name):
            self.held = self.stored.read_within(self.at, self.at + max(wanted, self.ahead))

    def readinto(self, buffer: Any) -> int:
        if not 0 <= self.at - self.held_from < len(self.held):
            self._fetch(len(buffer))
        data = memoryview(self.held)[self.at - self.held_from :][: len(buffer)]
        buffer[: len(data)] = data
        self.at += len(data)
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(functools.partial(self.read, _LONGEST_READ), b""))

    def close(self) -> None:
        self.stored.close()
        super().close()


def open_binary(location: str) -> BinaryIO:
    return io.BufferedReader(_ReadAhead(location, _object_at(location)))
