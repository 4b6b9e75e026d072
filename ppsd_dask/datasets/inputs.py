"""From files, folders, globs and lists to pairs of input and output, one folder at a time."""

import posixpath
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .. import storage
from ..errors import SettingsError, printable, reading
from ..writers import CHOICES, FORMATS, format_of, require_format
from . import naming, search

RECORD = "ppsd-run.jsonl"


@dataclass(frozen=True, slots=True)
class Job:
    input: str
    output: str
    found: bool = False  # by searching a folder or glob, so it need not be a picture
    guard: str = ""  # "input" if the output is a named input; "folder" if it lies among the inputs
    copy: str | None = None  # where the input goes as it is, if it has nothing to gain
    has_copied: bool = False  # the record shows that the file there is a copy that ppsd made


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


def _is_within(location: str, folders: set[str]) -> bool:
    while (parent := location.rpartition("/")[0]) and parent != location:
        if parent in folders:
            return True
        location = parent
    return False


def _is_searched(location: str) -> bool:
    if storage.is_url(location) and search.is_named_like_a_picture(location):  # spares a request for each
        return False
    try:
        return storage.is_folder(location) and not storage.is_zarr(location)
    except OSError:  # as a job of its own, it fails with the reason
        return False


class Plan:
    """Several inputs are mirrored into the output folder, from `root` or the deepest folder that holds them all."""

    def __init__(
        self,
        arguments: Iterable[str],
        output: str | None,
        kind: str | None,
        *,
        is_list: bool = False,
        root: str | None = None,
        shard: Shard | None = None,
    ) -> None:
        if kind not in (None, *CHOICES):
            raise SettingsError(f"format must be one of {', '.join(CHOICES)}, not {kind!r}")
        self.files: dict[str, dict[str, bool]] = defaultdict(dict)  # folder -> name -> was it found by a glob
        self.folders: set[str] = set()
        self.kind, self.shard, self.has_root, self.output = (
            kind,
            shard,
            root is not None,
            output and storage.normalise(output),
        )
        roots: set[str] = set()
        plain = sum(1 if self._add(storage.normalise(each), roots) else 2 for each in arguments)
        if not plain:
            raise SettingsError("name at least one input, or give --list")
        self.depth = len(posixpath.commonprefix([each.split("/") for each in roots]))
        if root is not None:
            self._fix_root(storage.absolute(storage.normalise(root)).rstrip("/"), roots)
        self.is_single = plain == 1 and not (is_list or self.folders or shard)
        self.names_one_file = self._names_one_file()
        self.is_single &= self.names_one_file or not self.has_root

    def _add(self, argument: str, roots: set[str]) -> bool:
        """Tells whether it is no pattern."""
        with reading(argument):
            matches = search.matches(argument)
        if matches:
            roots.add(storage.absolute(search.fixed_part(argument) or ("/" if argument[0] == "/" else ".")).rstrip("/"))
        for each in matches or [argument]:
            location = storage.absolute(each).rstrip("/")
            if _is_searched(each):
                self.folders.add(location)
                roots.add(location)
            else:
                folder, _, name = location.rpartition("/")
                self.files[folder][name] = bool(matches) and self.files[folder].get(name, True)
                roots.add(folder)
        return not matches

    def _fix_root(self, root: str, roots: set[str]) -> None:
        if not self.output:
            raise SettingsError("--root says what the output folder mirrors, so it needs -o")
        if outside := next((each for each in sorted(roots) if not f"{each}/".startswith(f"{root}/")), None):
            raise SettingsError(f"{printable(outside)}: is not below --root {printable(root)}")
        self.depth = len(root.split("/"))

    def _names_one_file(self) -> bool:
        if not self.output:
            return False
        is_folder = format_of(self.output) != "zarr" and _is_searched(self.output)
        if self.is_single and not is_folder and (format_of(self.output) or posixpath.splitext(self.output)[1]):
            ((_, names),) = self.files.items()
            if (format_of(*names) if self.kind == "same" else self.kind) not in (None, require_format(self.output)):
                raise SettingsError(f"{printable(self.output)}: its name does not match --format {self.kind}")
            return True
        if format_of(self.output) and not is_folder:
            raise SettingsError(
                f"{printable(self.output)}: several inputs need a folder as output; --format sets the type"
            )
        return False

    @property
    def result_kind(self) -> str:
        return require_format(self.output) if self.output and self.names_one_file else self.kind or "png"

    @property
    def record(self) -> str | None:
        """Where a run over several inputs keeps its record."""
        return f"{self.output.rstrip('/')}/{RECORD}" if self.output and not self.is_single else None

    def _walk(self, folder: str) -> Iterator[tuple[str, dict[str, bool]]]:
        try:
            files, folders = search.list_folder(folder)
        except OSError:  # as a job of its own, it fails with the reason
            yield folder.rpartition("/")[0], {folder.rpartition("/")[2]: False}
            return
        names = dict.fromkeys(files, True)
        names |= self.files.get(folder, {})
        yield folder, names
        for name in folders:
            if f"{folder}/{name}" != storage.absolute(self.output or "/").rstrip("/"):
                yield from self._walk(f"{folder}/{name}")

    def _groups(self) -> Iterator[tuple[str, dict[str, bool], bool]]:
        """Each folder's inputs, and whether they are all that it holds."""
        walked = set()
        for root in sorted(self.folders):
            for folder, names in () if root in walked else self._walk(root):
                if folder in self.files or folder in self.folders:
                    walked.add(folder)
                yield folder, names, True
        yield from ((folder, names, False) for folder, names in self.files.items() if folder not in walked)

    def _inner(self, folder: str) -> str:
        return "".join(f"{part}/" for part in folder.split("/")[self.depth :] if part not in ("", ".", ".."))

    def _share(self, folder: str, names: Iterable[str]) -> Iterator[str]:
        inner = self._inner(folder)
        return (name for name in names if not self.shard or self.shard.takes(inner + name))

    def count(self) -> tuple[int, int]:
        """This shard's inputs, and all."""
        own = everything = 0
        for folder, names, _ in self._groups():
            own, everything = own + sum(1 for _ in self._share(folder, names)), everything + len(names)
        return own, everything

    def _longer_stems(self, folder: str, names: Iterable[str], is_whole: bool) -> dict[str, str]:
        if self.kind == "same" or self.names_one_file:
            return {}
        if self.has_root and not is_whole and not storage.remote.is_web(folder) and _is_searched(folder or "/"):
            names = sorted({*names, *search.list_folder(folder)[0]})  # so that the other inputs make no difference
        return naming.longer_stems(folder, names)

    def _output_folder(self, folder: str) -> str:
        if self.output:
            return f"{storage.absolute(self.output).rstrip('/')}/{self._inner(folder)}"
        return f"{storage.absolute('.').rstrip('/') if storage.remote.is_web(folder) else folder}/"

    def _outputs(self, into: str, name: str, stem: str) -> tuple[str, str | None]:
        mark = "" if self.output else ".restored"
        if self.output and self.names_one_file:
            output = storage.absolute(self.output.rstrip("/"))
        elif self.kind == "same":
            output, copy = (into + each for each in naming.names_of_same_type(name, mark))
            return output, None if format_of(name) == "zarr" else copy
        else:
            output = into + stem + mark + FORMATS[self.kind or "png"].suffixes[0]
        kind = require_format(output)
        may_copy = kind == format_of(name) and kind != "zarr" and (self.kind == "same" or FORMATS[kind].is_lossy)
        return output, output if may_copy else None

    def __iter__(self) -> Iterator[Job]:
        for folder, names, is_whole in self._groups():
            stems, into = self._longer_stems(folder, names, is_whole), self._output_folder(folder)
            for name in self._share(folder, names):
                output, copy = self._outputs(into, name, stems.get(name) or naming.stem_of(name))
                parent, _, base = output.rpartition("/")
                found = self.files.get(parent, {}).get(base)
                guard = "input" if found is False else "folder" if found or _is_within(output, self.folders) else ""
                yield Job(f"{folder}/{name}", output, names[name], guard, copy)
