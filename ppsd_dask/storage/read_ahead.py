"""A remote file that suits both a header's few bytes and a shard's gigabytes."""

import errno
import functools
import io
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

_FIRST_READ, _LONGEST_READ = 2**16, 2**24  # bytes


class ReadAhead(io.RawIOBase):
    """Reads the further ahead, the longer its reader goes forward. fsspec's own files fetch 50 MB for a header."""

    def __init__(self, location: str, stored: Any, plain_errors: Callable[[str], AbstractContextManager[None]]) -> None:
        self.name, self.at = location, 0
        self.held, self.held_from, self.ahead = b"", 0, _FIRST_READ
        self.stored, self.plain_errors = stored, plain_errors
        self._fetch(0)  # so that a missing file fails when it is opened

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self.plain_errors(self.name):
            at = offset + (self.stored.size() if whence == os.SEEK_END else self.at if whence == os.SEEK_CUR else 0)
        if at < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self.at = at
        return at

    def _fetch(self, wanted: int) -> None:
        goes_on = self.held and 0 <= self.at - self.held_from - len(self.held) <= max(self.ahead, 4 * _FIRST_READ)
        self.ahead = min(2 * self.ahead, _LONGEST_READ) if goes_on else _FIRST_READ
        self.held, self.held_from = b"", self.at
        with self.plain_errors(self.name):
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
