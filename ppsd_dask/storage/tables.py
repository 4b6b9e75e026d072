"""Write rows as CSV in which no text can become a spreadsheet's formula."""

import codecs
import contextlib
import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from .atomic import atomic_file
from .stamp import BLANK

# Spreadsheets skip spaces before a formula's sign, and some take its full-width forms too.
_FORMULA = re.compile(r"[\t\r\n]|[\s\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")

Row = Mapping[str, Any]


def _cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


@contextlib.contextmanager
def csv_file(
    location: str, columns: Sequence[str], *, like: Sequence[str] = (), sealed: bool = False
) -> Iterator[Callable[[Row], None]]:
    """Give a function that adds a row to a CSV file, which takes its name once the block has ended.

    Keys that are not `columns` are left out, and None is blank. Text that starts like a formula gets an apostrophe
    before it. The file is UTF-8, with backslash escapes for the bytes of a name that are not.
    A `sealed` table has a further column, whose first cell shows later whether the table was edited.
    """
    columns, first_cells = ([*columns, "seal"], {"seal": BLANK}) if sealed else (columns, {})
    with atomic_file(location, like=like, stamp=BLANK if sealed else None) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"))
        writer.writerow(columns)
        yield lambda row: writer.writerow([_cell(first_cells.pop(column, row.get(column))) for column in columns])


def write_csv(location: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
    with csv_file(location, columns) as add:
        for row in rows:
            add(row)
