"""Write a file so that it is either whole or absent, and no more open than what it was made from."""

import contextlib
import json
import os
import stat
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO

from ..errors import writing
from . import is_url, read_bytes, remote
from .stamp import fill_seal

_OWNER = 0o600
PRIVATE = 0o700
AccessList = frozenset[tuple[int, int, int]]  # each entry's tag, rights and id
_GROUP_CLASS = 2, 4, 8  # the tags of a named user, the file's group and a named group


def _acl(target: Path | int) -> AccessList:
    """Return the entries of a POSIX access control list that the mode does not show."""
    try:
        stored = os.getxattr(target, "system.posix_acl_access")
    except (AttributeError, OSError):  # it has none, or this is not Linux
        return frozenset()
    return frozenset(entry for entry in struct.iter_unpack("<HHI", stored[4:]) if entry[0] in _GROUP_CLASS)


def allowed_mode(like: Iterable[str], group: int | None = None, acl: AccessList = frozenset()) -> int:
    """Return the bits that all those local files and folders have, for something with that `group` and `acl`.

    With another group or list than theirs, the group's bits reach other people, who get no more than everyone does.
    """
    mode = 0o777
    for location in like:
        with contextlib.suppress(OSError, ValueError):  # a URL has no mode
            status, entries = Path(location).stat(), _acl(Path(location))
            mode &= status.st_mode
            if group is not None and (group, acl) != (status.st_gid, entries):
                everyone = status.st_mode & 0o007
                for _, rights, _ in entries - acl:  # an entry may also shut someone out
                    everyone &= rights
                mode &= 0o700 | everyone << 3 | everyone
    return mode


def restrict(target: Path | int, like: Iterable[str], keep: int = 0) -> None:
    """Take from a file, folder or descriptor the bits that `like` lacks, other than those to `keep`."""
    if os.name == "nt":  # where the one bit, read-only, would prevent an update
        return
    status = os.stat(target)  # noqa: PTH116
    mode = allowed_mode(like, status.st_gid, _acl(target)) | keep
    if stat.S_ISDIR(status.st_mode):  # who may read an image may enter its store
        mode |= (mode & 0o444) >> 2 | PRIVATE
    if status.st_mode & 0o777 & ~mode:
        with contextlib.suppress(OSError):  # not every file system has modes
            os.chmod(target, stat.S_IMODE(status.st_mode) & (mode | 0o7000))  # noqa: PTH101


def make_folders(folder: str | Path, like: Sequence[str] = ()) -> None:
    """Make a folder that is no more open than the folders `like`, and its parents likewise after theirs."""
    path = Path(folder)
    if is_url(str(folder)) or path.is_dir():
        return
    like = [each for each in like if not is_url(each)]
    if not os.path.lexists(path.parent):
        make_folders(path.parent, folders_of(like))
    path.mkdir(allowed_mode(like) | PRIVATE, exist_ok=True)
    restrict(path, like)


def folders_of(locations: Iterable[str]) -> list[str]:
    return [str(Path(each).absolute().parent) for each in locations if not is_url(each)]


def hidden_name(location: str, role: str) -> str:
    """Return a hidden name beside `location`. It is fixed, so that a rerun finds what a killed run left."""
    folder, slash, name = location.rpartition("/")
    return f"{folder}{slash}.{name.encode(errors='surrogateescape')[-200:].decode(errors='ignore')}{role}.partial"


def scratch_name(location: str, purpose: str = "new") -> str:
    """Return a hidden name that marks a file as ppsd's own from its first byte on, by a checksum in the name."""
    name = location.rpartition("/")[2].encode(errors="surrogateescape")
    return hidden_name(location, f".ppsd-{purpose}-{zlib.crc32(name):08x}")


def wait_for_turn(descriptor: int) -> None:
    """Lock a file until it is closed, where the file system has locks."""
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX)


def _open_exclusively(path: Path, mode: int) -> BinaryIO:
    """Open and empty a file once no other process has it. A worker that was given up for lost may still write."""
    more = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    while True:
        file = open(str(path), "r+b", opener=lambda name, flags: os.open(name, flags | more, mode))  # noqa: SIM115
        wait_for_turn(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                file.truncate()
                return file
        file.close()


@contextlib.contextmanager
def atomic_file(
    location: str,
    name: str | None = None,
    check: Callable[[], None] = lambda: None,
    *,
    like: Sequence[str] = (),
    is_copy: bool = False,
    stamp: str | None = None,
) -> Iterator[BinaryIO]:
    """Open a seekable file that takes the name `location` once it is complete. Faults are told under any `name`.

    `check` may still prevent that by raising. No other writer of a local file comes between the two.
    The file is no more open than the inputs `like`, or the file that it replaces. Only a copy may be executable.
    The seal of a `stamp` that was written into it is filled in.
    """
    with writing(name or location):
        if is_url(location):
            with tempfile.TemporaryDirectory() as folder:
                with Path(folder, "result").open("w+b") as local:
                    yield local
                    if stamp:
                        fill_seal(local, stamp)
                check()
                remote.upload(local.name, location, scratch_name(location.rpartition("/")[2]))
            return
        partial = Path(scratch_name(location))
        make_folders(partial.parent, folders_of(like))
        mode = allowed_mode(like) & (0o777 if is_copy and like and not is_url(like[0]) else 0o666)
        file = _open_exclusively(partial, mode | _OWNER)
        try:
            # Until it has its name the owner may write it, or a rerun could not take up what a killed run left.
            restrict(file.fileno(), [*like, location], keep=_OWNER | 0o100)
            is_writable = allowed_mode([*like, location]) & 0o200
            yield file
            if stamp:
                fill_seal(file, stamp)
            file.flush()
            os.fsync(file.fileno())
            check()
            if os.name == "nt":  # which renames no open file
                file.close()
            partial.replace(location)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()  # while no other writer can have it; Windows allows it only afterwards
            with contextlib.suppress(OSError):
                file.close()
            if os.name == "nt":
                partial.unlink(missing_ok=True)
            raise
        with file, contextlib.suppress(OSError):
            if not is_writable and os.name != "nt":
                os.fchmod(file.fileno(), os.fstat(file.fileno()).st_mode & 0o577)


def spool_beside(file: IO[bytes]) -> BinaryIO:
    """Return a temporary file on the disk where `atomic_file` is writing, since the usual one may be small."""
    name = getattr(file, "name", None)
    return tempfile.TemporaryFile(dir=Path(name).parent if isinstance(name, str) else None)


def write_json(location: str, content: dict[str, Any], indent: int | None = None) -> None:
    with atomic_file(location) as file:
        file.write(json.dumps(content, indent=indent, default=str).encode() + b"\n")


def read_json(location: str) -> dict[str, Any] | None:
    """Return the JSON object in a file, or None if there is no such file or object."""
    try:
        content = json.loads(read_bytes(location))
    except (OSError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def check_writable(location: str) -> None:
    """Raise an OutputError now if writing there would fail after a long restoration."""
    with writing(location):
        if is_url(location):
            remote.check_bucket(location)
            return
        folder = next(each for each in Path(location).absolute().parents if os.path.lexists(each))
        folder.stat()  # a broken link fails here, with its cause
        tempfile.TemporaryFile(dir=folder).close()
