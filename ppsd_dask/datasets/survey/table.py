"""A survey's rows as a CSV or Parquet file."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import SettingsError, printable, writing
from ...storage import seal
from ...storage.atomic import atomic_file, check_writable
from ...storage.ownership import Claim, InputFiles, claim
from ...storage.tables import csv_file
from .findings import COLUMNS, Row

_SIGN = {b"ppsd": b"survey 2", b"ppsd seal": seal.BLANK.encode()}
_ROW_GROUP = 20_000


def _is_parquet(location: str) -> bool:
    return location.lower().endswith((".parquet", ".pq"))


def claim_table(location: str, overwrite: bool, inputs: InputFiles) -> Claim:
    """A survey replaces an earlier one's table if nobody has edited it, and nothing else unasked."""
    if not (_is_parquet(location) or location.lower().endswith(".csv")):
        raise SettingsError(f"{printable(location)}: a table's name must end in .csv or .parquet")
    check_writable(location)
    with writing(location):
        return claim(location, seal.is_intact, overwrite=overwrite, role=inputs.role_of(location))


@contextlib.contextmanager
def _parquet_file(location: str) -> Iterator[Callable[[Row], None]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    schema = pa.schema([(name, types[kind]) for name, kind in COLUMNS.items()], _SIGN)
    waiting: list[Row] = []

    def flush() -> None:
        writer.write_table(pa.Table.from_pylist(waiting, schema))
        waiting.clear()

    def add(row: Row) -> None:
        if len(waiting) == _ROW_GROUP:
            flush()
        waiting.append(row)

    with atomic_file(location, stamp=seal.BLANK) as file, pq.ParquetWriter(file, schema) as writer:
        yield add
        flush()


def _cell(value: Any) -> Any:
    """Both formats are UTF-8, which not every name is."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    return None if isinstance(value, float) and math.isnan(value) else value


@contextlib.contextmanager
def table_file(to: Claim) -> Iterator[Callable[[Row], None]]:
    """Gives a function that adds a row. The file takes its name once the block has ended."""
    with (
        _parquet_file(to.location)
        if _is_parquet(to.location)
        else csv_file(to.location, list(COLUMNS), sealed=True) as add
    ):
        yield lambda row: add({name: _cell(value) for name, value in row.items()})
        to.check()
