"""Which files, members and columns a run restores: --include, --exclude, and the rule for lossless data."""

import dataclasses
import fnmatch
import json
from collections.abc import Iterable
from dataclasses import dataclass

from .. import storage
from ..engine.settings import Settings
from ..errors import SettingsError

LEFT_OUT = "left out by --include or --exclude"


def _matches(pattern: str, path: str) -> bool:
    """Return True if the pattern fits some consecutive parts of the path, in any case.

    >>> [_matches(each, "masks/2024/a.PNG") for each in ("masks", "*/masks/*", "*.png", "mask", "2024/*.jpg")]
    [True, True, True, False, False]
    """
    return fnmatch.fnmatchcase(f"//{path}/".casefold(), f"*/{pattern}/*".casefold())


def _patterns(given: str | Iterable[str], root: str) -> tuple[str, ...]:
    """Return the patterns in order. One that is typed as a path into `root` also counts from there."""
    found = set()
    for each in [given] if isinstance(given, str) else given:
        if not isinstance(each, str) or not (pattern := storage.normalise(each).removeprefix("./").strip("/")):
            raise SettingsError(f"a pattern is text such as '*/masks/*', not {each!r}")
        found.add(pattern)
        if "/" in each.rstrip("/") and (path := storage.absolute(each).rstrip("/")).startswith(f"{root}/"):
            found.add(path.removeprefix(f"{root}/"))
    return tuple(sorted(found))


@dataclass(frozen=True)
class Selection:
    """Patterns for paths below the run's root. A container counts as the folder of its members or columns."""

    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    is_dataset: bool = False  # the run copies other files, so lossless images are data wherever they lie
    container: str = ""  # its path, if the names that are judged are those of its members

    @classmethod
    def of(
        cls, include: str | Iterable[str], exclude: str | Iterable[str], *, root: str, is_dataset: bool
    ) -> "Selection":
        return cls(_patterns(include, root), _patterns(exclude, root), is_dataset)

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
        is_data = (self.is_dataset or in_dataset) and not (settings.codec or self._asks_for(name))
        return dataclasses.replace(settings, lossless_is_data=True) if is_data else settings

    @property
    def terms(self) -> str:
        """The patterns as text for a fingerprint. It is empty without any, so that old fingerprints hold."""
        return json.dumps([self.include, self.exclude]) if self.include or self.exclude else ""
