"""URLs, through fsspec. Its `rm`, `mv`, `cat` and `put` take names as patterns, so only one-file calls are used."""

import contextlib
import errno
import io
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO

from ..errors import PpsdError, SettingsError, printable, reason

AT_ONCE = 16  # requests
_BUCKETED = {"s3", "gs", "gcs", "abfs", "az"}
_VALIDATORS = ("mtime", "LastModified", "Last-Modified", "ETag", "updated", "created")


def as_os_error(error: Exception) -> OSError:
    """Each client library has exceptions of its own, and fsspec calls a refused web request "not found"."""
    for each in (error, error.__cause__):
        if isinstance(status := getattr(each, "status", None), int) and status != 404:
            return OSError(errno.EIO, f"the server answered {status} {getattr(each, 'message', '')}")
    if isinstance(error, PermissionError):
        return OSError(errno.EACCES, f"access is denied (403: {reason(error)})")
    if isinstance(error, FileNotFoundError):
        return as_os_error(error.__cause__) if isinstance(error.__cause__, OSError) else error
    return OSError(getattr(error, "errno", None) or errno.EIO, reason(error))


@contextlib.contextmanager
def filesystem(location: str) -> Iterator[tuple[Any, str]]:
    """The system and the path within it. Whatever fails inside becomes an OSError."""
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise SettingsError(f"{printable(location)}: {reason(error)}") from error
    try:
        yield system, path
    except PpsdError:
        raise
    except Exception as error:
        plain = as_os_error(error)
        plain.filename = location
        raise plain from error.__cause__


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def exists(location: str) -> bool:
    with filesystem(location) as (system, path):
        system.invalidate_cache()  # other nodes write too
        return system.exists(path)


def is_folder(location: str) -> bool:
    if is_web(location):  # to fsspec every web page is a folder of its links
        return location.endswith("/")
    with filesystem(location) as (system, path):
        return system.isdir(path)


def signature(location: str) -> tuple[object, ...] | None:
    with filesystem(location) as (system, path):
        system.invalidate_cache()
        details = system.info(path)
    marks = [str(details[key]) for key in _VALIDATORS if details.get(key)]
    return (details["size"], *marks) if marks and details["type"] == "file" else None


def list_folder(folder: str) -> list[tuple[str, bool]]:
    """Each entry's name, and whether it is a folder."""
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
    with filesystem(location) as (system, path), ThreadPoolExecutor(AT_ONCE if system.async_impl else 1) as pool:
        system.invalidate_cache()
        list(pool.map(system.rm_file, system.find(path)))
        if not _is_object_store(system):
            for folder in [*sorted(system.find(path, withdirs=True), reverse=True), path]:
                with contextlib.suppress(OSError):
                    system.rmdir(folder)


def _protocols(system: Any) -> set[str]:
    return {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)


def _is_object_store(system: Any) -> bool:
    """Such a store has no folders to make, and shows an upload only once it is whole."""
    return bool(_protocols(system) & {*_BUCKETED, "memory"})


def check_bucket(location: str) -> None:
    with filesystem(location) as (system, path):
        if _protocols(system) & _BUCKETED and not system.exists(bucket := path.partition("/")[0]):
            raise OSError(errno.ENXIO, f"the bucket {printable(bucket)} does not exist")


def upload(local: str, location: str, unfinished_name: str) -> None:
    with filesystem(location) as (system, path):
        if _is_object_store(system):
            system.put_file(local, path)
            return
        folder = path.rpartition("/")[0]
        system.makedirs(folder, exist_ok=True)
        system.put_file(local, f"{folder}/{unfinished_name}")
        system.mv(f"{folder}/{unfinished_name}", path)


def read_bytes(location: str) -> bytes:
    with filesystem(location) as (system, path):
        return system.cat_file(path)


def read_ranges(location: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
    """Ranges that nearly touch are fetched as one."""
    spans: list[list[int]] = []
    for offset, length in sorted(each for each in ranges if each[1]):
        if spans and offset - spans[-1][1] <= length // 4:
            spans[-1][1] = max(spans[-1][1], offset + length)
        else:
            spans.append([offset, offset + length])
    fetched: list[tuple[int, bytes]] = []
    with filesystem(location) as (system, path), ThreadPoolExecutor(AT_ONCE if system.async_impl else 1) as pool:

        def fetch(span: list[int]) -> tuple[int, bytes]:
            data = system.cat_file(path, start=span[0], end=span[1])
            return (0 if len(data) > span[1] - span[0] else span[0]), data  # a plain web server sends it all

        fetched += map(fetch, spans[:1])
        if spans and fetched[0][0] + len(fetched[0][1]) < spans[-1][1]:
            fetched += pool.map(fetch, spans[1:])
    return [
        next((data[offset - start :][:length] for start, data in reversed(fetched) if start <= offset), b"")
        for offset, length in ranges
    ]


class _RangedFile(io.RawIOBase):
    """fsspec's own files read tens of megabytes ahead."""

    def __init__(self, location: str) -> None:
        self.location, self.at = location, 0
        with filesystem(location) as (system, path):
            size = system.info(path)["size"]
        self.whole = read_bytes(location) if size is None else None
        self.size = size if self.whole is None else len(self.whole)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.at = offset + (0, self.at, self.size)[whence]
        return self.at

    def readinto(self, buffer: Any) -> int:
        end = min(self.at + len(buffer), self.size)
        if end <= self.at:
            return 0
        if self.whole is None:
            with filesystem(self.location) as (system, path):
                data = system.cat_file(path, start=self.at, end=end)
            self.whole = data if len(data) == self.size else None
        if self.whole is not None:
            data = self.whole[self.at : end]
        buffer[: len(data)] = data
        self.at += len(data)
        return len(data)

    def readall(self) -> bytes:
        return self.read(max(0, self.size - self.at)) or b""


def open_binary(location: str) -> BinaryIO:
    return io.BufferedReader(_RangedFile(location), 2**16)
