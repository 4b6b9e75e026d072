"""From files, folders, globs, lists and pipes to a run's inputs, one folder at a time."""

import contextlib
import itertools
import json
import os
import posixpath
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .. import storage
from ..containers import is_named_like_a_container
from ..engine.settings import Settings
from ..errors import InputError, SettingsError, printable, reading, writing
from ..formats import sink_for
from ..storage.ownership import InputFiles, Role
from ..storage.spill import Spill
from ..storage.text_files import as_plain_spaces, read_lines
from . import search
from .selection import Selection

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")


def as_list_line(name: str) -> str:
    """Return a name as a line of a list: in quotes, with JSON's escapes, if a line cannot hold it as it is."""
    return name if name.isprintable() and name == name.strip() and name[0] not in "#\"'" else json.dumps(name)


def _spellings(line: str) -> list[str]:
    """Return the names that a list's line may mean, the likeliest first."""
    entry = as_plain_spaces(line).strip()
    is_quoted = len(entry) > 2 and entry[0] + entry[-1] in _QUOTES
    found = [entry[1:-1] if is_quoted else entry, line.strip(), line.strip()[1:-1] if is_quoted else line]
    if is_quoted and "\\" in entry:
        with contextlib.suppress(ValueError):
            found.append(json.loads(entry))
    return list(dict.fromkeys(found))


def _list_entries(location: str) -> Iterator[str]:
    folder = posixpath.dirname(location)
    for text in read_lines(location):
        line = text.rstrip("\r\n")
        if sys.getfilesystemencoding() == "ascii":  # a bare batch environment; names on disk are UTF-8 all the same
            line = os.fsdecode(line.encode(errors="surrogateescape"))
        names = _spellings(line)
        if storage.is_url(names[0]):
            yield names[0]
        elif names[0]:
            places = (line, *names, *(posixpath.join(folder, each) for each in names))
            existing = next(filter(storage.exists, places), None)
            if existing or not names[0].startswith("#"):
                yield existing or names[0]


def read_list(location: str) -> Iterator[str]:
    """Yield a list's entries. Relative ones are looked for from the current folder, then from the list's."""
    entries = _list_entries(location)
    if (first := next(entries, None)) is None:
        raise SettingsError(f"{printable(location)}: the list is empty")
    yield first
    yield from entries


def spool(stream: BinaryIO, name: str, into: Path) -> str:
    """Copy a stream into a file, since readers need to seek. A fault in reading is told under `name`."""
    with writing(into), into.open("wb") as file:
        while True:
            with reading(name):
                block = stream.read(2**20)
            if not block:
                return storage.normalise(into)
            file.write(block)


@contextlib.contextmanager
def spooled(pipes: Sequence[str]) -> Iterator[dict[str, str]]:
    """Copy each pipe into a temporary file, and give those files by their pipes' names."""
    with contextlib.ExitStack() as stack:
        spools = {}
        for name in dict.fromkeys(pipes):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ppsd-"))
            with reading(name), Path(name).open("rb") as stream:
                spools[name] = spool(stream, name, Path(folder, Path(name).name))
        yield spools


class Group(NamedTuple):
    """The inputs that lie in one folder."""

    folder: str
    names: dict[str, bool]  # true if a search found it, so that it need not be an image
    is_whole: bool  # they are all that the folder holds


class Input(NamedTuple):
    folder: str
    name: str
    is_found: bool  # by a search, so that it need not be an image
    is_listed: bool  # with all that its folder holds
    needs_guard: bool  # it is named, or a link, so that it may lie outside the searched folders

    @property
    def location(self) -> str:
        return storage.join(self.folder, self.name)


class Census(NamedTuple):
    """What one pass over all inputs found."""

    own: int  # this shard's inputs
    everything: int
    files: InputFiles
    has_containers: bool  # that the run takes
    is_all_parquet: bool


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
        """Note that a search has entered a folder. Return True if any of its files are named too."""
        if has_any := any(self._spill.read("SELECT 1 FROM named WHERE folder = ? LIMIT 1", folder)):
            self._spill.write("INSERT OR IGNORE INTO walked VALUES (?)", [(folder,)])
        return has_any

    def mark_listed(self, folder: str, name: str) -> bool | None:
        """Note that a search came upon a file. Return whether it counts as found, or None if it is not named."""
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
    if storage.is_url(location) and search.has_an_images_name(location):  # spares a request for each
        return False
    try:
        return storage.is_folder(location) and not storage.is_zarr(location)
    except OSError:  # as an input of its own, it fails with the reason
        return False


def is_file_name(output: str) -> bool:
    """Return True if -o, given with one input, names the result itself and not a folder."""
    sink = sink_for(output)
    is_folder = not (sink and sink.is_store) and is_plain_folder(output)
    return not is_folder and bool(sink or posixpath.splitext(storage.public(output))[1])


class Inputs:
    """A run's inputs. Each has a path below --root, or below the deepest folder that holds them all."""

    def __init__(
        self, arguments: Iterable[str], selection: Selection, settings: Settings, output: str | None = None
    ) -> None:
        self.settings, self.selection = settings, selection
        self.named = _Named()
        self.folders: set[str] = set()
        self.pipes: list[str] = []
        self.empty_folders: set[str] = set()  # that a walk has passed, under --copy-others
        self.is_one_name = True
        converts_slides = selection.containers and (not settings.keeps_type or bool(settings.region))
        self.takes_slides = converts_slides or bool(output and is_file_name(output))  # a folder of DICOM is one input
        self._output = output and storage.absolute(output).rstrip("/")
        self._root = None if selection.root is None else storage.absolute(storage.normalise(selection.root)).rstrip("/")
        self._root_parts = None if self._root is None else storage.parts(self._root)
        self.named.add(self._files_among(itertools.chain(arguments, *map(read_list, selection.lists))))
        self.selection = selection.below(self.root)

    def _files_among(self, arguments: Iterable[str]) -> Iterator[tuple[str, str, bool]]:
        """Yield the files that the arguments name, and note their folders and pipes."""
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
        """Widen the root to hold this folder."""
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

    def _is_copied_store(self, store: str) -> bool:
        """Return True for a Zarr store that --copy-others copies file by file."""
        path = self.path_to(*storage.split(store))
        return self.selection.leaves_out(path) or self.selection.settings_for(path, self.settings).lossless_is_data

    def _walk(self, folder: str, walked: set[str], *, is_linked: bool = False) -> Iterator[Input]:
        if folder in self.folders:
            walked.add(folder)
        lists_all = self.selection.copy_others  # a copy of the folder must also name what a search passes over
        try:
            entries = search.entries_of(
                folder,
                takes_slides=self.takes_slides,
                lists_all=lists_all,
                enters=self._is_copied_store if lists_all else None,
            )
        except OSError:  # as an input of its own, it fails with the reason
            yield Input(*storage.split(folder), False, True, False)
            return
        has_named = self.named.mark_walked(folder)
        inner: Iterable[search.Entry] = ()
        entry = None
        for entry in entries:
            if entry.is_subfolder:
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
        if entry is None and lists_all:
            self.empty_folders.add(folder)
        if has_named:
            yield from (Input(folder, *each, True, True) for each in self.named.unlisted(folder))
        for entry in inner:
            location = storage.join(folder, entry.name)
            if (is_linked or entry.is_link) and self._output:
                is_output = Path(location).resolve().is_relative_to(Path(self._output).resolve())
            else:
                is_output = location == self._output
            if not is_output:
                yield from self._walk(location, walked, is_linked=is_linked or bool(entry.is_link))

    def __iter__(self) -> Iterator[Input]:
        """Yield the inputs of all shards, folder by folder. However many they are, few are in memory."""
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
        """Return a folder's path below the root, with a slash after each part."""
        below = storage.parts(folder)[len(self._root_parts or ()) :]
        return "".join(f"{part}/" for part in below if part not in ("", ".", ".."))

    def path_to(self, folder: str, name: str, *, distinct: bool = False) -> str:
        """Return a file's path below the root. `distinct` tells apart web addresses that differ in their query."""
        is_web = storage.is_web(folder)
        return self.path_of(folder) + (storage.file_name(f"{folder}/{name}", distinct=distinct) if is_web else name)

    def is_own(self, folder: str, name: str) -> bool:
        """Return True if this run's shard takes the file."""
        shard = self.selection.shard
        return not shard or shard.takes(self.path_to(folder, name, distinct=True))

    def _refuse_managed_table(self, folder: str) -> None:
        """Raise an InputError if this folder, or one above it up to the root, is a table with a log of its files."""
        for _ in range(self.path_of(folder).count("/") + 1):
            if kind := search.table_format_of(folder):
                raise InputError(
                    f"{printable(folder)}: is {kind} table, whose log would no longer fit its files; "
                    "export it as plain Parquet, or leave it out with --exclude"
                )
            folder = storage.split(folder)[0]

    def census(self, may_be_written: Callable[[str], bool] = lambda _: True) -> Census:
        """Count the inputs before anything is written, and remember those that an output might name."""
        files, own, everything = InputFiles(*self.selection.lists), 0, 0
        has_containers, is_all_parquet, checked_folder = False, True, None
        files.add_standard_input()
        for folder in self.folders:
            files.add(folder, Role.SEARCHED)
        for each in self:
            own += self.is_own(each.folder, each.name)
            everything += 1
            name = storage.file_name(each.location) if storage.is_url(each.folder) else each.name
            is_taken = (self.selection.containers or not each.is_found) and is_named_like_a_container(name)
            is_parquet = is_taken and name.lower().endswith((".parquet", ".pq"))
            has_containers |= is_taken
            is_all_parquet &= is_parquet or name == "_SUCCESS"
            is_new_table = is_parquet and each.folder != checked_folder
            if is_new_table and not self.selection.excludes(self.path_to(each.folder, each.name)):
                self._refuse_managed_table(checked_folder := each.folder)
            if each.needs_guard and may_be_written(each.location):
                files.add(each.location, Role.SEARCHED if each.is_found else Role.INPUT)
        if not everything:
            raise InputError(f"{printable(' '.join(sorted(self.folders)))}: there are no files in it")
        return Census(own, everything, files, has_containers, is_all_parquet)
