"""From files, folders, globs and lists to a run's inputs, one folder at a time."""

import posixpath
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .. import storage
from ..errors import InputError, SettingsError, printable, reading
from ..storage.ownership import InputFiles, Role
from . import search


class Shard(NamedTuple):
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


class Group(NamedTuple):
    """The inputs that lie in one folder."""

    folder: str
    names: dict[str, bool]  # true if a search found it, so that it need not be a picture
    is_whole: bool  # they are all that the folder holds
    links: list[str]


def is_plain_folder(location: str) -> bool:
    if storage.is_url(location) and search.is_named_like_a_picture(location):  # spares a request for each
        return False
    try:
        return storage.is_folder(location) and not storage.is_zarr(location)
    except OSError:  # as an input of its own, it fails with the reason
        return False


class Inputs:
    """Each has a path below `root`, or below the deepest folder that holds them all. Shards go by that path."""

    def __init__(
        self,
        arguments: Iterable[str],
        *,
        root: str | None = None,
        shard: Shard | None = None,
        takes_slides: bool = False,
        not_searched: str | None = None,
    ) -> None:
        self.files: dict[str, dict[str, bool]] = defaultdict(dict)  # by folder, as in a `Group`
        self.folders: set[str] = set()
        self.pipes: list[str] = []
        self.shard, self.has_root, self.takes_slides = shard, root is not None, takes_slides
        self.not_searched = not_searched and storage.absolute(not_searched).rstrip("/")
        self._roots: set[str] = set()
        self.is_one_name, count = True, 0
        for count, argument in enumerate(map(storage.normalise, arguments), 1):  # noqa: B007
            with reading(argument):
                for each in search.expand_braces(argument):
                    self.is_one_name &= self._add(each) and each == argument
        if not count:
            raise SettingsError("name at least one input, or give --list")
        self.is_one_name &= count == 1 and not self.folders
        self._depth = len(posixpath.commonprefix([storage.parts(each) for each in self._roots]))
        if root is not None:
            self._fix_root(storage.absolute(storage.normalise(root)).rstrip("/"))

    def _add(self, argument: str) -> bool:
        """Tells whether it is no pattern."""
        if matches := search.matches(argument):
            start = search.fixed_part(argument) or ("/" if argument[0] == "/" else ".")
            self._roots.add(storage.absolute(start).rstrip("/"))
        for each in matches or [argument]:
            location = storage.absolute(each).rstrip("/")
            if is_plain_folder(each) and not (self.takes_slides and search.is_slide_folder(location)):
                self.folders.add(location)
                self._roots.add(location)
            elif not (is_pipe := storage.is_pipe(location)) or not matches:
                folder, name = storage.split(location)
                self.files[folder][name] = bool(matches) and self.files[folder].get(name, True)
                self._roots.add(folder)
                if is_pipe:
                    self.pipes.append(location)
        return not matches

    def _fix_root(self, root: str) -> None:
        parts = storage.parts(root)
        if outside := next((each for each in sorted(self._roots) if storage.parts(each)[: len(parts)] != parts), None):
            raise SettingsError(f"{printable(outside)}: is not below --root {printable(root)}")
        self._depth = len(parts)

    def _walk(self, folder: str) -> Iterator[Group]:
        try:
            found = search.list_folder(folder, takes_slides=self.takes_slides)
        except OSError:  # as an input of its own, it fails with the reason
            parent, name = storage.split(folder)
            yield Group(parent, {name: False}, True, [])
            return
        yield Group(folder, dict.fromkeys(found.inputs, True) | self.files.get(folder, {}), True, found.links)
        for name in found.folders:
            if (inner := storage.join(folder, name)) != self.not_searched:
                yield from self._walk(inner)

    def groups(self) -> Iterator[Group]:
        walked = set()
        for root in sorted(self.folders):
            for group in () if root in walked else self._walk(root):
                if group.folder in self.files or group.folder in self.folders:
                    walked.add(group.folder)
                yield group
        yield from (Group(folder, names, False, []) for folder, names in self.files.items() if folder not in walked)

    def path_of(self, folder: str) -> str:
        """Below the root, with a slash after each part."""
        return "".join(f"{part}/" for part in storage.parts(folder)[self._depth :] if part not in ("", ".", ".."))

    def share(self, group: Group) -> Iterator[str]:
        """The names that are this shard's."""
        path = self.path_of(group.folder)
        return (name for name in group.names if not self.shard or self.shard.takes(path + name))

    def census(self) -> "Census":
        """One pass over them all, before anything is written."""
        files, own, everything = InputFiles(), 0, 0
        files.add_standard_input()
        for folder in self.folders:
            files.add(folder, Role.SEARCHED)
        for group in self.groups():
            own, everything = own + sum(1 for _ in self.share(group)), everything + len(group.names)
            for name, is_found in (dict.fromkeys(group.links, True) | self.files.get(group.folder, {})).items():
                files.add(storage.join(group.folder, name), Role.SEARCHED if is_found else Role.INPUT)
        if not everything:
            raise InputError(f"{printable(' '.join(sorted(self.folders)))}: there are no files in it")
        return Census(own, everything, files)


class Census(NamedTuple):
    own: int  # this shard's inputs
    everything: int
    files: InputFiles
