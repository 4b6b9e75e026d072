"""Text files with one input on each line."""

import contextlib
import json
import os
import posixpath
import sys
from collections.abc import Iterator

from ... import storage
from ...errors import SettingsError, printable
from ...storage.text_files import as_plain_spaces, read_lines

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")


def as_list_line(name: str) -> str:
    """A name that a line could not hold as it is goes in quotes, with JSON's escapes."""
    return name if name.isprintable() and name == name.strip() and name[0] not in "#\"'" else json.dumps(name)


def _spellings(line: str) -> list[str]:
    """What a line may mean. The first is taken if nothing has any of these names."""
    entry = as_plain_spaces(line).strip()
    is_quoted = len(entry) > 2 and entry[0] + entry[-1] in _QUOTES
    found = [entry[1:-1] if is_quoted else entry, line.strip(), line.strip()[1:-1] if is_quoted else line]
    if is_quoted and "\\" in entry:
        with contextlib.suppress(ValueError):
            found.append(json.loads(entry))
    return list(dict.fromkeys(found))


def _entries(location: str) -> Iterator[str]:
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
    """Relative entries are looked for from the current folder, then from the list's."""
    entries = _entries(location)
    if (first := next(entries, None)) is None:
        raise SettingsError(f"{printable(location)}: the list is empty")
    yield first
    yield from entries
