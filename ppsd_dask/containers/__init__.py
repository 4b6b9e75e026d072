"""Files that hold images among other things: members out, members back in. Knows bytes, not images."""

import contextlib
import importlib
import io
import re
from collections.abc import Iterator

from ..errors import UnreadableError
from ..formats.table import CONTAINERS, compression_of, container_of
from ..storage import Location, open_binary
from . import compression
from .base import HEAD, MAX_MEMBER_BYTES, Container, Member, Replacement, reading_input

__all__ = [
    "MAX_MEMBER_BYTES",
    "Container",
    "Member",
    "Replacement",
    "is_container",
    "is_named_like_a_container",
    "open_container",
    "read_container_stamp",
    "split_suffix",
]

_SUFFIX = re.compile(rf"(?<=[^/])\.({'|'.join(each.suffixes for each in CONTAINERS)})\Z", re.IGNORECASE)


def _kind_of(location: Location | None, head: bytes) -> str | None:
    """Return the name of the module that has this kind's `KIND` and `read_stamp`."""
    if found := container_of(head):
        return found.module
    if not compression_of(head):
        return None
    with open_binary(head if location is None else location) as file, reading_input():
        inner = container_of(compression.expanded(file).read(HEAD))
    return "tar" if inner and inner.module == "tar" else None


def is_container(location: Location | None, head: bytes) -> bool:
    """Return True for a container, by its content. Without a location, only `head` is looked at."""
    try:
        return _kind_of(location, head) is not None
    except UnreadableError:  # opening it will tell of the damage
        return isinstance(location, str) and is_named_like_a_container(location)


def is_named_like_a_container(name: str) -> bool:
    return _SUFFIX.search(name) is not None


def split_suffix(name: str) -> tuple[str, str]:
    """Split a name into its stem and its extension, which may be a double one.

    >>> split_suffix("v1.2/a.b.tar.gz"), split_suffix("v1.2/a")
    (('v1.2/a.b', '.tar.gz'), ('v1.2/a', ''))
    """
    found = _SUFFIX.search(name) or re.search(r"(?<=[^/])\.[^./]+\Z", name)
    return (name[: found.start()], found[0]) if found else (name, "")


@contextlib.contextmanager
def open_container(location: Location) -> Iterator[Container]:
    """Open a container of any kind. Damage raises an UnreadableError, here or once it is reached."""
    with open_binary(location) as file:
        if not (module := _kind_of(location, file.read(HEAD))):
            raise UnreadableError("not a container of any kind that ppsd reads")
        kind = importlib.import_module(f".{module}", __name__).KIND
        file.seek(0)
        with reading_input():
            container = kind(io.BufferedReader(file, kind.read_ahead))  # type: ignore[type-var]
        with contextlib.closing(container):
            yield container


def read_container_stamp(location: Location, head: bytes) -> str | None:
    """Return the text of a result's stamp, or None for any other file. It takes a few small reads."""
    try:
        if not (module := _kind_of(location, head)):
            return None
        with open_binary(location) as file, reading_input():
            stamp = importlib.import_module(f".{module}", __name__).read_stamp(file)
    except (OSError, UnreadableError):
        return None
    return stamp.decode(errors="replace") if stamp else None
