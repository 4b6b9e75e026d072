"""Permission bits that keep what ppsd writes no more open than what it was made from."""

import contextlib
import os
import stat
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import is_url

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
    if stat.S_ISDIR(status.st_mode):  # who may read a picture may enter its store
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
