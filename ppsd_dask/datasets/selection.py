"""The options that say which inputs a run takes: lists, shards, patterns, and the rule for lossless data."""

import dataclasses
import fnmatch
import json
import os
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import storage
from ..engine.settings import Settings
from ..errors import SettingsError, printable

LEFT_OUT = "left out by --include or --exclude"


class Shard(NamedTuple):
    """One of several stable shares of the inputs."""

    number: int
    of: int

    @classmethod
    def parse(cls, given: "str | tuple[int, int]") -> "Shard":
        text = given if isinstance(given, str) else "/".join(map(str, given))
        if not (found := re.fullmatch(r"(\d+)/(\d+)", text.strip())) or int(found[1]) >= int(found[2]):
            raise SettingsError(f"a shard is I/N, with I from 0 to N - 1, not {printable(text)}")
        return cls(int(found[1]), int(found[2]))

    def takes(self, path: str) -> bool:
        # The product mixes the bits: a bare checksum would deal out numbered names unevenly.
        return (zlib.crc32(path.encode(errors="surrogateescape")) * 0x9E3779B1 % 2**32 * self.of) >> 32 == self.number


def _matches(pattern: str, path: str) -> bool:
    """Return True if the pattern fits some consecutive parts of the path, in any case.

    >>> [_matches(each, "masks/2024/a.PNG") for each in ("masks", "*/masks/*", "*.png", "mask", "2024/*.jpg")]
    [True, True, True, False, False]
    """
    return fnmatch.fnmatchcase(f"//{path}/".casefold(), f"*/{pattern}/*".casefold())


def _checked_patterns(given: str | Iterable[str]) -> tuple[str, ...]:
    patterns = (given,) if isinstance(given, str) else tuple(given)
    for each in patterns:
        if not isinstance(each, str) or not each.removeprefix("./").strip("/"):
            raise SettingsError(f"a pattern is text such as '*/masks/*', not {each!r}")
    return patterns


def _patterns_below(root: str, patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Return the patterns in order. One that is typed as a path into `root` also counts from there."""
    found = set()
    for each in patterns:
        found.add(storage.normalise(each).removeprefix("./").strip("/"))
        if "/" in each.rstrip("/") and (path := storage.absolute(each).rstrip("/")).startswith(f"{root}/"):
            found.add(path.removeprefix(f"{root}/"))
    return tuple(sorted(found))


@dataclass(frozen=True)
class Selection:
    """Which inputs a run takes.

    Patterns are for paths below the run's root. A container counts as the folder of its members or columns.
    """

    lists: tuple[str, ...] = ()
    root: str | None = None
    shard: Shard | None = None
    containers: bool = False  # a search takes them, and DICOM
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    copy_others: bool = False  # the run writes a whole dataset, so lossless images are data wherever they lie
    container: str = ""  # its path, if the names that are judged are those of its members

    @classmethod
    def of(cls, **given: Any) -> "Selection":
        """Parse and check the keywords of the public functions."""
        parsers: dict[str, Any] = {
            "lists": lambda names: tuple(storage.several(names)),
            "root": os.fspath,
            "shard": Shard.parse,
            "include": _checked_patterns,
            "exclude": _checked_patterns,
            "containers": bool,
            "copy_others": bool,
        }
        return cls(**{name: parsers[name](value) for name, value in given.items() if value is not None})

    def below(self, root: str) -> "Selection":
        """Return the selection for inputs that lie below this folder."""
        include, exclude = _patterns_below(root, self.include), _patterns_below(root, self.exclude)
        return dataclasses.replace(self, include=include, exclude=exclude)

    def within(self, container: str) -> "Selection":
        """Return the selection for the members of the container at this path."""
        return dataclasses.replace(self, container=container)

    def _path(self, name: str) -> str:
        return f"{self.container}/{name}" if self.container else name

    def excludes(self, name: str) -> bool:
        """Return True if --exclude names it. A container is opened otherwise, since --include may mean its members."""
        return any(_matches(each, self._path(name)) for each in self.exclude)

    def leaves_out(self, name: str) -> bool:
        """Return True if the patterns keep this image from being restored."""
        is_included = not self.include or any(_matches(each, self._path(name)) for each in self.include)
        return self.excludes(name) or not is_included

    def _asks_for(self, name: str) -> bool:
        """Return True if --include names this image. To name a whole container is not to ask for the masks in it."""
        return any(
            _matches(each, name) or (_matches(each, self._path(name)) and not _matches(each, self.container))
            for each in self.include
        )

    def settings_for(self, name: str, settings: Settings, *, in_dataset: bool = False) -> Settings:
        """Return the settings to open this image with. `in_dataset` is true for a member of a tar or a table."""
        is_data = (self.copy_others or in_dataset) and not (settings.codec or self._asks_for(name))
        return dataclasses.replace(settings, lossless_is_data=True) if is_data else settings

    @property
    def terms(self) -> str:
        """The patterns as text for a fingerprint. It is empty without any, so that old fingerprints hold."""
        return json.dumps([self.include, self.exclude]) if self.include or self.exclude else ""
