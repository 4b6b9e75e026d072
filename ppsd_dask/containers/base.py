"""What every kind of container offers: its members in order, and itself again with some of them replaced."""

import contextlib
import os
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from ..errors import PpsdError, UnreadableError, printable, reason
from ..formats import is_named_like_an_image
from ..storage import size_of

HEAD = 512
MAX_MEMBER_BYTES = 2**28
STAMP = rb"ppsd-dask result [ -~]{1,400}"
CUT_OFF = "cut off: the file ends before its last member does"
_PIECE = 2**20
_EXPANDED_BYTES, _EXPANDED_RATIO = 2**30, 100
_CHECKSUM_LIST = re.compile(
    r"(.*[._-])?((md5|sha\d+)(sums?)?|(b2|check)sums?|(tag)?manifest(-\w+)?)(\.(txt|[ct]sv|jsonl?))?"
    r"|.*\.(sfv|crc)|bag-info\.txt|comicinfo\.xml|(?-i:RECORD)|manifest\.mf",
    re.IGNORECASE,
)
_HASH_FIELD = re.compile(r"(.*[._])?(md5|sha\d+|checksum)(sum|_?hash)?", re.IGNORECASE)


class FetchError(UnreadableError):
    """The disk or the server failed, which says nothing about the container or a member."""


def too_large() -> UnreadableError:
    return UnreadableError(f"it expands past the limit of {MAX_MEMBER_BYTES >> 20} MiB for a member")


def check_expansion(what: str, expanded: int, file_size: int) -> None:
    """Refuse a container once the bytes that must be expanded to read it are out of all proportion."""
    if expanded > max(_EXPANDED_BYTES, _EXPANDED_RATIO * file_size):
        limit = f"{_EXPANDED_BYTES >> 30} GiB and {_EXPANDED_RATIO} times the file's size"
        raise UnreadableError(f"{what} expands past the limit of {limit}")


@contextlib.contextmanager
def reading_input() -> Iterator[None]:
    """Report any error as damage to the input. Wrap only reads in it, never writes to the output."""
    try:
        yield
    except (PpsdError, UnreadableError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise FetchError(reason(error)) from error
        raise UnreadableError(f"damaged or cut off ({reason(error)})") from error


@dataclass(frozen=True)
class Member:
    number: int  # rises from member to member, with gaps
    name: str  # for people
    size: int
    head: bytes
    load: Callable[[], bytes]
    kept: str | None = None  # why it must stay as it is
    column: str | None = None  # in a table

    def read(self) -> bytes:
        """Return its bytes. This works once, and only before the next member is drawn."""
        if self.size > MAX_MEMBER_BYTES:
            raise too_large()
        with reading_input():
            return self.load()


@dataclass(frozen=True)
class Replacement:
    number: int
    data: bytes
    suffix: str | None = None  # the new extension, if the type changed


class Replacements:
    """A stream of replacements, asked for by rising numbers."""

    def __init__(self, replacements: Iterable[Replacement]) -> None:
        self._rest = iter(replacements)
        self._next = next(self._rest, None)

    def take(self, number: int) -> Replacement | None:
        """Return the replacement for this member, or None if it keeps its bytes."""
        if self._next is None or self._next.number != number:
            return None
        taken, self._next = self._next, next(self._rest, None)
        return taken

    def has_any_below(self, number: int) -> bool:
        return self._next is not None and self._next.number < number

    def check_all_taken(self) -> None:
        if self._next is not None:
            raise UnreadableError("it changed while it was being restored")


class Container(ABC):
    """An open archive, table or document."""

    title: str
    may_rename = False  # whether a member may change its type
    is_dataset = False  # whether its lossless images are data, such as masks, and not images to look at
    is_signed = False
    keeps_member_order = True  # whether a result lists its members in the order of the input
    read_ahead = 2**22  # bytes; each read of a URL is a request

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, size_of(file)

    @abstractmethod
    def members(self) -> Iterator[Member]:
        """Yield the members that could hold an image or a container, in order."""

    def why_no_images(self) -> str:
        """Say where ppsd looked, for a container in which it found no image."""
        return "none of its files is an image of a type that ppsd reads"

    def check_may_change(self) -> None:
        if self.is_signed:
            raise UnreadableError("it is signed, and any change would break the signature")

    def write(self, file: BinaryIO, replacements: Iterable[Replacement], stamp: str) -> list[str]:
        """Write the container with some members replaced, and return messages. The file must also seek and read."""
        self.check_may_change()
        pending = Replacements(replacements)
        messages = self._write(file, pending, stamp.encode())
        pending.check_all_taken()
        return messages

    @abstractmethod
    def _write(self, file: BinaryIO, replacements: Replacements, stamp: bytes) -> list[str]: ...

    def bound_to_their_names(self, suffix: str) -> set[int]:
        """Return the numbers of the members that cannot take `suffix`. Do not call it while iterating `members`."""
        return set()

    def close(self) -> None:
        self.file.close()


def is_checksum_list(name: str) -> bool:
    """Return True for the name of a member that may list the checksums or sizes of others."""
    return _CHECKSUM_LIST.fullmatch(name.rpartition("/")[2]) is not None


def stale_hash_messages(names: Iterable[str], place: str) -> list[str]:
    """Return a warning about the fields that are named like a hash. They stay, since one is often a sample's id."""
    found = ", ".join(dict.fromkeys(printable(name) for name in names if _HASH_FIELD.fullmatch(name)))
    return [f"{found} in its {place} stays as it is, and is no hash of a restored image"] if found else []


def renamed(name: str, suffix: str | None) -> str:
    """Return the name with its image extension replaced by `suffix`, if it has one.

    >>> renamed("a.left.JPG", ".png"), renamed("frame.0001", ".png")
    ('a.left.png', 'frame.0001')
    """
    return name.rpartition(".")[0] + suffix if suffix and is_named_like_an_image(name) else name


def unrenamable(names: dict[int, str], link_targets: set[str], suffix: str) -> set[int]:
    """Return the members whose new name is taken, or whose old name is shared, linked to or perhaps listed."""
    if any(map(is_checksum_list, names.values())):
        return set(names)
    # Some readers and disks ignore case.
    uses = Counter(name.lower() for name in (*names.values(), *link_targets))
    bound = set()
    for number, name in names.items():
        old, new = name.lower(), renamed(name, suffix).lower()
        if old.endswith(suffix):
            continue
        if uses[old] > 1 or uses[new]:  # a name with no image's extension collides with itself
            bound.add(number)
        else:
            uses[new] += 1
    return bound


def read_exactly(file: BinaryIO, size: int) -> bytes:
    with reading_input():
        data = file.read(size)
    if len(data) < size:
        raise UnreadableError(CUT_OFF)
    return data


def pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    for start in range(0, size, _PIECE):
        yield read_exactly(file, min(_PIECE, size - start))


def tail_of(file: BinaryIO, size: int) -> bytes:
    file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    return file.read()
