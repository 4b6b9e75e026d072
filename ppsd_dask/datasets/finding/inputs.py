"""From files, folders, globs and lists to a run's inputs, one folder at a time."""

import itertools
import posixpath
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ... import storage
from ...containers import is_named_like_a_container
from ...errors import InputError, SettingsError, printable, reading
from ...storage.ownership import InputFiles, Role
from ...storage.spill import Spill
from ..selection import Selection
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


class Input(NamedTuple):
    folder: str
    name: str
    is_found: bool  # by a search, so that it need not be a picture
    is_listed: bool  # with all that its folder holds
    needs_guard: bool  # it is named, or a link, so that it may lie outside the searched folders

    @property
    def location(self) -> str:
        return storage.join(self.folder, self.name)


class _Named:
    """The files that arguments and lists name, by folder, in the order in which they came."""

    def __init__(self) -> None:
        self._spill = Spill(
            "CREATE TABLE named (folder, name, is_found, is_listed DEFAULT 0, UNIQUE (folder, name));"
            "CREATE INDEX by_folder ON named (folder); CREATE TABLE walked (folder PRIMARY KEY)"
        )

    def add(self, files: Iterable[tuple[str, str, bool]]) -> None:
        merge = "ON CONFLICT (folder, name) DO UPDATE SET is_found = is_found AND excluded.is_found"
        self._spill.write(f"INSERT INTO named (folder, name, is_found) VALUES (?, ?, ?) {merge}", files)

    def mark_walked(self, folder: str) -> bool:
        """Tells whether it has any named files."""
        if has_any := any(self._spill.read("SELECT 1 FROM named WHERE folder = ? LIMIT 1", folder)):
            self._spill.write("INSERT OR IGNORE INTO walked VALUES (?)", [(folder,)])
        return has_any

    def mark_listed(self, folder: str, name: str) -> bool | None:
        """For a file in a walked folder. Tells whether it counts as found, or None if it is not named."""
        where = "WHERE folder = ? AND name = ?"
        self._spill.write(f"UPDATE named SET is_listed = 1 {where}", [(folder, name)])
        return next(
            (bool(each) for (each,) in self._spill.read(f"SELECT is_found FROM named {where}", folder, name)), None
        )

    def unlisted(self, folder: str) -> Iterator[tuple[str, bool]]:
        query = "SELECT name, is_found FROM named WHERE folder = ? AND NOT is_listed ORDER BY rowid"
        return ((name, bool(is_found)) for name, is_found in self._spill.read(query, folder))

    def unwalked(self) -> Iterator[str]:
        query = "SELECT folder FROM named WHERE folder NOT IN walked GROUP BY folder ORDER BY min(rowid)"
        return (folder for (folder,) in self._spill.read(query))

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._spill.read("SELECT folder, name FROM named ORDER BY rowid"))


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
        lists_all: bool = False,
        not_searched: str | None = None,
    ) -> None:
        self.named = _Named()
        self.folders: set[str] = set()
        self.pipes: list[str] = []
        self.shard, self.has_root, self.takes_slides = shard, root is not None, takes_slides
        self.lists_all = lists_all  # also what a search passes over, since a copy of the folder must name it
        self.not_searched = not_searched and storage.absolute(not_searched).rstrip("/")
        self._root = None if root is None else storage.absolute(storage.normalise(root)).rstrip("/")
        self._root_parts = None if self._root is None else storage.parts(self._root)
        self.enters: Callable[[str], bool] | None = None  # which Zarr stores are copied file by file
        self.empty_folders: set[str] = set()  # that a walk has passed, if it lists all
        self.is_one_name = True
        self.named.add(self._files_among(arguments))

    def _files_among(self, arguments: Iterable[str]) -> Iterator[tuple[str, str, bool]]:
        """Folders and pipes are noted on the way."""
        count = 0
        for count, argument in enumerate(map(storage.normalise, arguments), 1):  # noqa: B007
            with reading(argument):
                for each in search.expand_braces(argument):
                    self.is_one_name &= each == argument
                    yield from self._files_of(each)
        if not count:
            raise SettingsError("name at least one input, or give --list")
        self.is_one_name &= count == 1 and not self.folders

    def _files_of(self, argument: str) -> Iterator[tuple[str, str, bool]]:
        matches = search.matches(argument)
        if is_pattern := (first := next(matches, None)) is not None:
            self.is_one_name = False
            start = search.fixed_part(argument) or ("/" if argument[0] == "/" else ".")
            self._include(storage.absolute(start).rstrip("/"))
        for each in itertools.chain([first or argument], matches):
            location = storage.absolute(each).rstrip("/")
            if is_plain_folder(each) and not (self.takes_slides and search.is_slide_folder(location)):
                self.folders.add(location)
                self._include(location)
            elif not (is_pipe := storage.is_pipe(location)) or not is_pattern:
                folder, name = storage.split(location)
                self._include(folder)
                if is_pipe:
                    self.pipes.append(location)
                yield folder, name, is_pattern

    def _include(self, folder: str) -> None:
        """The root has to hold it."""
        parts, root = storage.parts(folder), self._root_parts
        if root is None:
            self._root_parts = parts
        elif parts[: len(root)] != root:
            if self._root is not None:
                raise SettingsError(f"{printable(folder)}: is not below --root {printable(self._root)}")
            self._root_parts = list(posixpath.commonprefix([root, parts]))

    @property
    def root(self) -> str:
        return "/".join(self._root_parts or ())

    @property
    def files(self) -> dict[str, list[str]]:
        """The names of all named files at once, by folder."""
        files: dict[str, list[str]] = {}
        for folder, name in self.named:
            files.setdefault(folder, []).append(name)
        return files

    def _walk(self, folder: str, walked: set[str], *, is_linked: bool = False) -> Iterator[Input]:
        if folder in self.folders:
            walked.add(folder)
        try:
            entries = search.entries_of(
                folder, takes_slides=self.takes_slides, lists_all=self.lists_all, enters=self.enters
            )
        except OSError:  # as an input of its own, it fails with the reason
            yield Input(*storage.split(folder), False, True, False)
            return
        has_named = self.named.mark_walked(folder)
        inner: Iterable[search.Entry] = ()
        entry = None
        for entry in entries:
            if entry.is_searched_on:
                inner = itertools.chain([entry], entries)
                break
            is_found = self.named.mark_listed(folder, entry.name) if has_named else None
            yield Input(
                folder,
                entry.name,
                is_found is not False,
                True,
                is_linked or bool(entry.is_link) or is_found is not None,
            )
        if entry is None and self.lists_all:
            self.empty_folders.add(folder)
        if has_named:
            yield from (Input(folder, *each, True, True) for each in self.named.unlisted(folder))
        for entry in inner:
            location = storage.join(folder, entry.name)
            if (is_linked or entry.is_link) and self.not_searched:
                is_output = Path(location).resolve().is_relative_to(Path(self.not_searched).resolve())
            else:
                is_output = location == self.not_searched
            if not is_output:
                yield from self._walk(location, walked, is_linked=is_linked or bool(entry.is_link))

    def __iter__(self) -> Iterator[Input]:
        """Those of all shards, folder by folder. However many they are, few are in memory."""
        walked: set[str] = set()
        for root in sorted(self.folders):
            if root not in walked:
                yield from self._walk(root, walked)
        for folder in self.named.unwalked():
            yield from (Input(folder, *each, False, True) for each in self.named.unlisted(folder))

    def groups(self) -> Iterator[Group]:
        for (folder, is_whole), inputs in itertools.groupby(self, lambda each: (each.folder, each.is_listed)):
            yield Group(folder, {each.name: each.is_found for each in inputs}, is_whole)

    def path_of(self, folder: str) -> str:
        """Below the root, with a slash after each part."""
        below = storage.parts(folder)[len(self._root_parts or ()) :]
        return "".join(f"{part}/" for part in below if part not in ("", ".", ".."))

    def path_to(self, folder: str, name: str, *, distinct: bool = False) -> str:
        """Return a file's path below the root. `distinct` tells apart web addresses that differ in their query."""
        is_web = storage.remote.is_web(folder)
        return self.path_of(folder) + (storage.file_name(f"{folder}/{name}", distinct=distinct) if is_web else name)

    def _takes(self, folder: str, name: str) -> bool:
        return not self.shard or self.shard.takes(self.path_to(folder, name, distinct=True))

    def share(self, group: Group) -> Iterator[str]:
        """The names that are this shard's."""
        return (name for name in group.names if self._takes(group.folder, name))

    def is_own(self, each: Input) -> bool:
        """Whether it is this shard's."""
        return self._takes(each.folder, each.name)

    def _refuse_managed_table(self, folder: str) -> None:
        """Raise an InputError if this folder, or one above it up to the root, is a table with a log of its files."""
        for _ in range(self.path_of(folder).count("/") + 1):
            if kind := search.table_format_of(folder):
                raise InputError(
                    f"{printable(folder)}: is {kind} table, whose log would no longer fit its files; "
                    "export it as plain Parquet, or leave it out with --exclude"
                )
            folder = storage.split(folder)[0]

    def census(
        self,
        may_be_written: Callable[[str], bool] = lambda _: True,
        *,
        takes_containers: bool = False,
        selection: Selection | None = None,
    ) -> "Census":
        """One pass over them all, before anything is written. Only files that may be written need to be known."""
        files, own, everything = InputFiles(), 0, 0
        has_containers, is_all_parquet, checked_folder = False, True, None
        files.add_standard_input()
        for folder in self.folders:
            files.add(folder, Role.SEARCHED)
        for each in self:
            own, everything = own + self.is_own(each), everything + 1
            name = each.name.partition("?")[0] if storage.remote.is_web(each.folder) else each.name
            is_taken = (takes_containers or not each.is_found) and is_named_like_a_container(name)
            is_parquet = is_taken and name.lower().endswith((".parquet", ".pq"))
            has_containers, is_all_parquet = (
                has_containers or is_taken,
                is_all_parquet and (is_parquet or name == "_SUCCESS"),
            )
            if (
                is_parquet
                and each.folder != checked_folder
                and not (selection and selection.excludes(self.path_to(each.folder, each.name)))
            ):
                self._refuse_managed_table(checked_folder := each.folder)
            if each.needs_guard and may_be_written(each.location):
                files.add(each.location, Role.SEARCHED if each.is_found else Role.INPUT)
        if not everything:
            raise InputError(f"{printable(' '.join(sorted(self.folders)))}: there are no files in it")
        return Census(own, everything, files, has_containers, is_all_parquet)


class Census(NamedTuple):
    own: int  # this shard's inputs
    everything: int
    files: InputFiles
    has_containers: bool  # that the run takes
    is_all_parquet: bool
