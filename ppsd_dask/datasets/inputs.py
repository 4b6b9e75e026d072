"""From files, folders, globs and lists to pairs of input and output, one folder at a time."""

import glob
import os
import posixpath
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .. import storage
from ..errors import SettingsError, printable
from ..readers import is_picture
from ..storage.stamp import read_stamp
from ..storage.text_files import read_text
from ..writers import SUFFIXES, format_of, require_format

RECORD = "ppsd-run.jsonl"
_MAGIC = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Job:
    input: str
    output: str
    found: bool = False  # by searching a folder or glob, so it need not be a picture
    guard: str = ""  # "input" if the output is a named input; "folder" if it lies among the inputs


def read_list(location: str) -> list[str]:
    """One entry per line. Relative ones are looked for from the current folder, then from the list's."""
    entries = []
    text = read_text(location)
    if sys.getfilesystemencoding() == "ascii":  # a bare batch environment; the names on disk are UTF-8 all the same
        text = os.fsdecode(text.encode(errors="surrogateescape"))
    for line in text.split("\n"):
        entry = line.strip()
        entry = entry[1:-1] if len(entry) > 2 and entry[0] == entry[-1] == '"' else entry
        if storage.is_url(entry):
            entries.append(entry)
        elif entry:
            places = (line, entry, posixpath.join(posixpath.dirname(location), entry))
            existing = next((place for place in places if storage.exists(place)), None)
            if existing or not entry.startswith("#"):
                entries.append(existing or entry)
    if not entries:
        raise SettingsError(f"{printable(location)}: the list is empty")
    return entries


def _matches(pattern: str) -> list[str]:
    if not storage.is_url(pattern):
        return sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
    system, path = storage.filesystem(pattern)
    root, inner_root = _fixed_part(pattern), _fixed_part(path)
    return [root + match.removeprefix(inner_root) for match in sorted(system.glob(path))]


def _fixed_part(pattern: str) -> str:
    return _MAGIC.split(pattern)[0].rpartition("/")[0]


def _list_folder(folder: str) -> tuple[list[str], list[str]]:
    """The names of its files and of its folders. Links to folders are not followed, as they may loop."""
    if storage.is_url(folder):
        system, path = storage.filesystem(folder)
        entries = [each for each in system.ls(path, detail=True) if each["name"].rstrip("/") != path.rstrip("/")]
        named = [(posixpath.basename(each["name"].rstrip("/")), each["type"] == "directory") for each in entries]
    else:
        with os.scandir(folder) as listing:
            named = [
                (each.name, each.is_dir()) for each in listing if each.is_file() or each.is_dir(follow_symlinks=False)
            ]
    ours = (".partial", RECORD)
    files = sorted(name for name, is_folder in named if not is_folder and not name.endswith(ours))
    return files, sorted(
        name for name, is_folder in named if is_folder and not name.startswith(".") and not name.endswith(ours)
    )


def is_fresh_picture(location: str) -> bool:
    try:
        return not read_stamp(location) and is_picture(location)
    except OSError:
        return False


def _output_stems(folder: str, names: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Pictures that differ only in extension keep it: a.jpg and a.webp give a.jpg.png and a.webp.png."""
    rivals = defaultdict(list)
    for name in names:
        rivals[posixpath.splitext(name)[0].casefold()].append(name)
    taken = set(rivals)
    for group in rivals.values():
        pictures = [name for name in group if len(group) == 1 or is_fresh_picture(f"{folder}/{name}")]
        for name in group:
            stem, number = posixpath.splitext(name)[0], 1
            if pictures != [name]:
                stem = name
                while stem.casefold() in taken:
                    number += 1
                    stem = f"{name}-{number}"
                taken.add(stem.casefold())
            yield name, stem


def _is_within(location: str, folders: set[str]) -> bool:
    while (parent := location.rpartition("/")[0]) and parent != location:
        if parent in folders:
            return True
        location = parent
    return False


class Plan:
    """Several inputs are mirrored into the output folder, from the deepest folder that holds them all."""

    def __init__(
        self, arguments: Sequence[str], output: str | None, kind: str | None, *, is_list: bool = False
    ) -> None:
        self.files: dict[str, dict[str, bool]] = defaultdict(dict)  # folder -> name -> was it found by a glob
        self.folders: set[str] = set()
        roots, is_plain = set(), not is_list
        for argument in map(storage.normalise, arguments):
            is_pattern = _MAGIC.search(argument) and not argument.startswith("http") and not storage.exists(argument)
            matches = _matches(argument) if is_pattern else []
            if matches:
                roots.add(storage.absolute(_fixed_part(argument) or ("/" if argument[0] == "/" else ".")).rstrip("/"))
            for each in matches or [argument]:
                location = storage.absolute(each).rstrip("/")
                if storage.is_folder(each) and not storage.is_zarr(each):
                    self.folders.add(location)
                    roots.add(location)
                else:
                    folder, _, name = location.rpartition("/")
                    self.files[folder][name] = bool(matches) and self.files[folder].get(name, True)
                    roots.add(folder)
            is_plain &= not matches
        self.depth = len(posixpath.commonprefix([root.split("/") for root in roots]))
        self.is_single = is_plain and len(arguments) == 1 and not self.folders
        self.output = output and storage.normalise(output)
        self.names_one_file = self._names_one_file(kind)
        self.suffix = next(suffix for suffix, name in SUFFIXES.items() if name == (kind or "png"))

    def _names_one_file(self, kind: str | None) -> bool:
        if not self.output:
            return False
        is_folder = storage.is_folder(self.output) and format_of(self.output) != "zarr"
        if self.is_single and not is_folder and (format_of(self.output) or posixpath.splitext(self.output)[1]):
            if kind not in (None, require_format(self.output)):
                raise SettingsError(f"{printable(self.output)}: its name does not match --format {kind}")
            return True
        if format_of(self.output) and not is_folder:
            raise SettingsError(
                f"{printable(self.output)}: several inputs need a folder as output; --format sets the type"
            )
        return False

    @property
    def record(self) -> str | None:
        """Where a run over several inputs keeps its record."""
        return f"{self.output.rstrip('/')}/{RECORD}" if self.output and not self.is_single else None

    def _walk(self, folder: str) -> Iterator[tuple[str, dict[str, bool]]]:
        try:
            files, folders = _list_folder(folder or "/")
        except OSError:  # as a job of its own, it fails with the reason
            yield folder.rpartition("/")[0], {folder.rpartition("/")[2]: False}
            return
        stores = [name for name in folders if storage.is_zarr(f"{folder}/{name}")]
        yield folder, dict.fromkeys(files + stores, True) | self.files.get(folder, {})
        for name in folders:
            if name not in stores and f"{folder}/{name}" != storage.absolute(self.output or "/").rstrip("/"):
                yield from self._walk(f"{folder}/{name}")

    def _groups(self) -> Iterator[tuple[str, dict[str, bool]]]:
        walked = set()
        for root in sorted(self.folders):
            for folder, names in () if root in walked else self._walk(root):
                if folder in self.files or folder in self.folders:
                    walked.add(folder)
                yield folder, names
        yield from ((folder, names) for folder, names in self.files.items() if folder not in walked)

    def count(self) -> int:
        return sum(len(names) for _, names in self._groups())

    def _output_for(self, folder: str, stem: str) -> str:
        if not self.output:
            return (
                f"{stem}.restored{self.suffix}"
                if folder.startswith("http")
                else f"{folder}/{stem}.restored{self.suffix}"
            )
        if self.names_one_file:
            return self.output.rstrip("/")
        inner = [part for part in folder.split("/")[self.depth :] if part not in ("", ".", "..")]
        return "/".join([self.output.rstrip("/"), *inner, stem + self.suffix])

    def __iter__(self) -> Iterator[Job]:
        for folder, names in self._groups():
            for name, stem in _output_stems(folder, list(names)):
                output = storage.absolute(self._output_for(folder, stem))
                parent, _, base = output.rpartition("/")
                found = self.files.get(parent, {}).get(base)
                guard = "input" if found is False else "folder" if found or _is_within(output, self.folders) else ""
                yield Job(f"{folder}/{name}", output, names[name], guard)
