"""Which of a container's members are images, which stay as they are, and what became of them all."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, field

from ...containers import Container, Member, is_container, is_named_like_a_container, open_container
from ...containers.base import FetchError, is_checksum_list, renamed
from ...engine.settings import Settings
from ...errors import UnreadableError, printable, reading
from ...formats import is_image_head, is_named_like_an_image, refusal, sink_like
from ..outcomes import failure_line, in_bytes
from ..selection import LEFT_OUT, Selection

WAITING, RESTORED, UNCHANGED, FAILED, NESTED = "waiting", "restored", "unchanged", "failed", "nested"
CHECKSUMS = "checksums"  # the status of a member that may list those of others
_EVERYTHING = Selection()
_MOST_COMPARED = 2000
_MOST_FINDINGS = 20
_MOST_NAMES = {NESTED: 100, UNCHANGED: 3, RESTORED: 3, CHECKSUMS: 3}


@dataclass(frozen=True)
class Item:
    """A member that is an image or is worth a message, before or after it is restored."""

    number: int
    name: str
    status: str
    messages: tuple[str, ...] = ()  # that of a failure begins with the name
    data: bytes = b""  # the old bytes while it is waiting, and the new ones once it is restored
    may_rename: bool = False
    suffix: str | None = None  # of its new type
    pixels: int = 0
    path: str = ""  # as --include sees it: its name, or its column's
    in_dataset: bool = False  # its container is a tar or a table

    def settings(self, of_run: Settings, selection: Selection) -> Settings:
        """Return the settings to open it with, which tell whether it counts as data if it is lossless."""
        return selection.settings_for(self.path, of_run, in_dataset=self.in_dataset)

    @property
    def may_be_no_picture(self) -> bool:
        """Whether only two bytes speak for an image. One in 65,536 arbitrary values begins as JPEG XL does."""
        return self.data.startswith(b"\xff\x0a") and not is_named_like_an_image(self.name)

    def failed(self, error: Exception) -> "Item":
        return Item(self.number, self.name, FAILED, (failure_line(self.name, error),))


def _is_image(member: Member) -> bool:
    """Return True for an image, by its content or its name. The hidden files that macOS adds do not count."""
    if is_image_head(member.head):
        return not refusal(member.head, member.name)
    return is_named_like_an_image(member.name) and not member.name.rpartition("/")[2].startswith(".")


def is_wanted(member: Member, selection: Selection) -> bool:
    """Return True for an image that a run would open."""
    return not member.kept and _is_image(member) and not selection.leaves_out(member.column or member.name)


def _is_nested(member: Member) -> bool:
    """Return True for a container. Its name counts too, as the head of a compressed one may be too short."""
    return is_container(None, member.head) or is_named_like_a_container(member.name)


def _read(member: Member, container: Container, may_rename: bool) -> Item:
    path = member.column or member.name
    item = Item(member.number, member.name, WAITING, may_rename=may_rename, path=path, in_dataset=container.is_dataset)
    try:
        return dataclasses.replace(item, data=member.read())
    except FetchError:
        raise
    except UnreadableError as error:
        return item.failed(error)


def _chosen(container: Container, numbers: Set[int]) -> Iterator[Member]:
    return itertools.islice((member for member in container.members() if member.number in numbers), len(numbers))


def items_in(
    container: Container, suffix: str | None = None, *, only: Set[int] | None = None, selection: Selection = _EVERYTHING
) -> Iterator[Item]:
    """Yield a container's items in order, or `only` those with some numbers. Images are WAITING, with their bytes.

    `suffix` is that of the type that they are to take.
    """
    bound = container.bound_to_their_names(suffix) if suffix and container.may_rename else None
    for member in container.members() if only is None else _chosen(container, only):
        if is_wanted(member, selection):
            container.check_may_change()
            yield _read(member, container, bound is not None and member.number not in bound)
        elif member.kept or _is_image(member):
            yield Item(member.number, member.name, UNCHANGED, (f"copied as it is: {member.kept or LEFT_OUT}",))
        elif _is_nested(member):
            yield Item(member.number, member.name, NESTED, ("copied as it is: a container within a container",))
        elif not member.column and is_checksum_list(member.name):
            yield Item(member.number, member.name, CHECKSUMS)


def new_suffix(old: bytes, new: bytes) -> str | None:
    """Return the extension of a restored member's type, or None if its type is the same."""
    sink = sink_like(new[:512])
    return sink.suffixes[0] if sink and sink != sink_like(old[:512]) else None


def with_earlier_results(items: Iterable[Item], earlier: Container) -> Iterator[Item]:
    """Yield the items, as RESTORED where an earlier result of the same input and settings has other bytes for them."""
    results = items_in(earlier)
    for item in items:
        result = next(results, item)
        if item.status == WAITING and result.data not in (b"", item.data):
            suffix = new_suffix(item.data, result.data)
            if result.name in (item.name, renamed(item.name, suffix)):
                item = Item(item.number, item.name, RESTORED, data=result.data, suffix=suffix)
        yield item


def sample_pairs(source: str, result: str, count: int) -> list[tuple[str, bytes, bytes]]:
    """Return the name, the old bytes and the new ones of the first few members that were replaced."""
    with reading(source), open_container(source) as before, open_container(result) as after:
        pairs = itertools.islice(zip(items_in(before), items_in(after), strict=False), _MOST_COMPARED)
        replaced = ((printable(old.name), old.data, new.data) for old, new in pairs if old.data != new.data)
        return list(itertools.islice((each for each in replaced if all(each)), count))


@dataclass
class _Finding:
    text: str  # as its first member had it
    names: list[str] = field(default_factory=list)
    count: int = 0

    def __str__(self) -> str:
        more = self.count - len(self.names)
        return f"{', '.join(self.names)}{f' and {more:,} more' if more else ''}: {self.text}"


class Tally:
    """Sums up what became of a container's members, in a few lines however many they are."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.pixels = self.omitted = 0
        self.failures: list[str] = []
        self.by_kind: dict[str, _Finding] = {}

    def add(self, item: Item) -> None:
        self.counts[item.status] += 1
        self.pixels += item.pixels
        if item.status == FAILED:
            self.failures.append(f"{item.messages[0]}; it is copied as it is")
            return
        for text in item.messages:
            kind = re.sub(r"\b\d[\d.,]*", "", text)
            if (
                kind not in self.by_kind
                and len(self.by_kind) >= _MOST_FINDINGS
                and item.status in (RESTORED, UNCHANGED)
            ):
                self.omitted += 1
                continue
            finding = self.by_kind.setdefault(kind, _Finding(text))
            finding.count += 1
            if len(finding.names) < _MOST_NAMES[item.status]:
                finding.names.append(printable(item.name))

    @property
    def status(self) -> str:
        return next((each for each in (FAILED, RESTORED) if self.counts[each]), UNCHANGED)

    @property
    def images(self) -> int:
        return sum(self.counts[each] for each in (RESTORED, UNCHANGED, FAILED))

    @property
    def restored_share(self) -> str:
        return f"{self.counts[RESTORED]:,} of {self.images:,} images"

    def findings(self) -> list[str]:
        """Return a line for each failure, and then one for each message that members have."""
        omitted = [f"and {self.omitted:,} more notes"] if self.omitted else []
        return [*self.failures, *map(str, self.by_kind.values()), *omitted]

    def summary(self, before: int, after: int) -> str:
        """Return the last line, for a container whose size went from `before` to `after`."""
        change = after / before - 1
        how = f"{'grew' if change > 0 else 'shrank'} by {abs(change):.0%}" if abs(change) > 0.005 else "hardly changed"
        return f"{self.restored_share} restored; it {how}, from {in_bytes(before)} to {in_bytes(after)}"
