"""Collections that may have millions of entries, and so move to a temporary file as they grow."""

import contextlib
import itertools
import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..errors import DiskFullError, reason

_FEW = 10_000


def _as_stored(value: Any) -> Any:
    """Return text as bytes that sort as it does. SQLite refuses the text of a name that is not UTF-8."""
    return value.encode(errors="surrogatepass") if isinstance(value, str) else value


def _as_given(value: Any) -> Any:
    return value.decode(errors="surrogatepass") if isinstance(value, bytes) else value


@contextlib.contextmanager
def _with_plain_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise DiskFullError(f"the temporary folder cannot hold the inputs' names: {reason(error)}") from error


class Spill:
    """A private SQLite database of text and numbers. It keeps 2 MB in memory, and leaves no file behind."""

    def __init__(self, schema: str) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.executescript(f"PRAGMA journal_mode = OFF; {schema}")

    def write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with _with_plain_errors():
            self._database.executemany(statement, (tuple(map(_as_stored, row)) for row in rows))

    def read(self, query: str, *values: Any) -> Iterator[tuple[Any, ...]]:
        with _with_plain_errors():
            for row in self._database.execute(query, tuple(map(_as_stored, values))):
                yield tuple(map(_as_given, row))


def in_order(rows: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    """Sort rows, on disk if they are many. All are drawn at once. True and False may come back as 1 and 0."""
    rest = iter(rows)
    if len(first := list(itertools.islice(rest, _FEW))) < _FEW:
        return iter(sorted(first))
    columns = ", ".join(f"c{number}" for number in range(len(first[0])))
    spill = Spill(f"CREATE TABLE rows ({columns})")
    spill.write(f"INSERT INTO rows VALUES ({', '.join('?' * len(first[0]))})", itertools.chain(first, rest))
    return spill.read(f"SELECT * FROM rows ORDER BY {columns}")
