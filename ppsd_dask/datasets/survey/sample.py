"""A random sample that is the same for any workers, and wherever the inputs' root lies."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ... import containers
from ...errors import reading
from ...storage.spill import Spill
from ..members.items import is_wanted
from .findings import Question, Target
from .looking import is_container


class Contents(NamedTuple):
    numbers: list[int]  # of a container's pictures
    other_bytes: int


def contents_of(target: Target, question: Question) -> Contents | None:
    """None if it is no container."""
    if not is_container(target, question):
        return None
    selection = question.request.selection.within(target.path)
    with reading(target.location), containers.open_container(target.location) as container:
        sizes = {each.number: each.size for each in container.members() if is_wanted(each, selection)}
        return Contents(list(sizes), max(0, container.size - sum(sizes.values())))


def _lot(path: str, number: int) -> int:
    digest = hashlib.blake2b(f"{number} {path}".encode(errors="surrogatepass"), digest_size=7)
    return int.from_bytes(digest.digest(), "big")


class Urn:
    """Files and members, which are drawn by a hash of their paths. So a larger sample holds the smaller one."""

    def __init__(self) -> None:
        self._spill = Spill("CREATE TABLE lots (lot, name, location, is_found, path, number)")
        self._rest: Iterator[tuple[str, str, int, str, int]] | None = None
        self.size = 0

    def add(self, path: str, target: Target, numbers: Iterable[int] = (-1,)) -> None:
        """`numbers` are those of a container's members."""
        lots = [
            (_lot(path, each), target.name, target.location, target.is_found, target.path, each) for each in numbers
        ]
        self._spill.write("INSERT INTO lots VALUES (?, ?, ?, ?, ?, ?)", lots)
        self.size += len(lots)

    def draw(self, count: int) -> dict[Target, set[int] | None]:
        """The next ones, by name: files, and containers with their members' numbers."""
        if self._rest is None:
            self._rest = self._spill.read("SELECT name, location, is_found, path, number FROM lots ORDER BY lot, name")
        drawn: dict[Target, set[int]] = {}
        for name, location, is_found, path, number in sorted(itertools.islice(self._rest, count)):
            drawn.setdefault(Target(name, location, bool(is_found), path=path), set()).add(number)
        return {target: None if -1 in numbers else numbers for target, numbers in drawn.items()}
