"""Which of a container's members are pictures, and which stay as they are."""

import itertools
from collections.abc import Iterator, Set
from dataclasses import dataclass

from ...containers import Container, Member, is_container, is_named_like_a_container, open_container
from ...containers.base import FetchError, is_named_like_a_picture
from ...errors import UnreadableError, printable, reading
from ...readers import is_picture_head
from ...readers.refusals import refusal
from ..outcomes import failure_line

WAITING, RESTORED, UNCHANGED, FAILED, NESTED = "waiting", "restored", "unchanged", "failed", "nested"
_MOST_COMPARED = 2000


@dataclass(frozen=True)
class Item:
    """A member that is a picture or is worth a message, before or after its turn."""

    number: int
    name: str
    status: str
    messages: tuple[str, ...] = ()  # that of a failure begins with the name
    data: bytes = b""  # the old bytes while it is waiting, and the new ones once it is restored
    may_rename: bool = False
    suffix: str | None = None  # of its new type
    pixels: int = 0

    @property
    def may_be_no_picture(self) -> bool:
        """One in 65,536 arbitrary values begins as JPEG XL does."""
        return self.data.startswith(b"\xff\x0a") and not is_named_like_a_picture(self.name)

    def failed(self, error: Exception) -> "Item":
        return Item(self.number, self.name, FAILED, (failure_line(self.name, error),))


def is_picture_member(member: Member) -> bool:
    """As with files, one that is named like a picture counts even if it is none. macOS adds hidden ones that are."""
    if is_picture_head(member.head):
        return not refusal(member.head, member.name)
    return is_named_like_a_picture(member.name) and not member.name.rpartition("/")[2].startswith(".")


def _is_nested(member: Member) -> bool:
    """The start of a compressed stream may be too short to tell."""
    return is_container(None, member.head) or is_named_like_a_container(member.name)


def _read(member: Member, may_rename: bool) -> Item:
    try:
        return Item(member.number, member.name, WAITING, data=member.read(), may_rename=may_rename)
    except FetchError:
        raise
    except UnreadableError as error:
        return Item(member.number, member.name, WAITING).failed(error)


def _chosen(container: Container, numbers: Set[int]) -> Iterator[Member]:
    return itertools.islice((member for member in container.members() if member.number in numbers), len(numbers))


def items_in(container: Container, suffix: str | None = None, *, only: Set[int] | None = None) -> Iterator[Item]:
    """In order, or `only` those with some numbers. Pictures are WAITING, with their bytes.

    `suffix` is that of the type that they are to take.
    """
    bound = container.bound_to_their_names(suffix) if suffix and container.may_rename else None
    for member in container.members() if only is None else _chosen(container, only):
        if member.kept:
            yield Item(member.number, member.name, UNCHANGED, (f"copied as it is: {member.kept}",))
        elif is_picture_member(member):
            yield _read(member, bound is not None and member.number not in bound)
        elif _is_nested(member):
            yield Item(member.number, member.name, NESTED, ("copied as it is: a container within a container",))


def sample_pairs(source: str, result: str, count: int) -> list[tuple[str, bytes, bytes]]:
    """The name, the old bytes and the new ones of the first few members that were replaced."""
    with reading(source), open_container(source) as before, open_container(result) as after:
        pairs = itertools.islice(zip(items_in(before), items_in(after), strict=False), _MOST_COMPARED)
        replaced = ((printable(old.name), old.data, new.data) for old, new in pairs if old.data != new.data)
        return list(itertools.islice((each for each in replaced if all(each)), count))
