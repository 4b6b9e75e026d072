"""An input as it was when work on it began, so that no result mixes it with what took its place."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, printable, public
from . import is_folder, is_url, is_web, remote, signature


class InputChangedError(InputError):
    pass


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


def _file_state(location: str) -> tuple[Any, ...] | None:
    with contextlib.suppress(OSError):
        if found := signature(location):
            return found if is_url(location) else (*found, os.stat(location).st_ino)  # noqa: PTH116
    return None


def _folder_state(location: str) -> str | None:
    if is_web(location) or not is_folder(location):
        return None
    digest = hashlib.sha256()
    for entry in listing(location):
        digest.update(repr(entry).encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class Origin:
    location: str
    file_state: tuple[Any, ...] | None
    folder_state: str | None

    @classmethod
    def of(cls, location: str) -> "Origin":
        state = _file_state(location)
        return cls(location, state, None if state else _folder_state(location))

    def _changed(self) -> InputChangedError:
        return InputChangedError(f"{printable(self.location)}: changed while it was being restored; run it again")

    def check_quickly(self) -> None:
        """Raise an InputChangedError if a file has changed. A folder's many files are left to `check`."""
        if self.file_state and _file_state(self.location) != self.file_state:
            raise self._changed()

    def check(self) -> None:
        self.check_quickly()
        if self.folder_state and _folder_state(self.location) != self.folder_state:
            raise self._changed()
