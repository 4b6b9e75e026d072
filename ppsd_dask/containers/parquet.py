"""Parquet tables. A member is one value of a binary column, at any depth of structs, lists and maps.

One row group is in memory at a time. The stamp lies between the data and the footer, where no offset points, so the
table's metadata stays equal.
"""

import itertools
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import UnreadableError
from .base import HEAD, STAMP, Container, Member, Replacements, blaming_the_file, renamed, tail_of

_ROWS = 64  # in a batch, whose binary values must stay under 2 GiB
_ARROW_SCHEMA = b"ARROW:schema"
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # as the writer calls them

# Given a binary array, its column's name and each value's row, it gives the array anew and the values' new suffixes.
Suffixes = dict[int, str]
Visit = Callable[[pa.Array, str, np.ndarray], tuple[pa.Array, Suffixes]]


def _is_binary(kind: pa.DataType) -> bool:
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)


def _holds_binary(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return _holds_binary(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _is_binary(kind.value_type)
    return _is_binary(kind) or any(_holds_binary(kind.field(index).type) for index in range(kind.num_fields))


def _visited_struct(array: pa.StructArray, name: str, rows: np.ndarray, visit: Visit) -> pa.Array:
    """In Hugging Face's `{bytes, path}`, the path follows a new type."""
    fields, children = list(array.type), []
    suffixes: Suffixes = {}
    for index, field in enumerate(fields):
        if field.name == "bytes" and _is_binary(field.type):
            child, suffixes = visit(array.field(index), name, rows)
        else:
            child = _visited(array.field(index), f"{name}.{field.name}", rows, visit)
        children.append(child)
    index = array.type.get_field_index("path")
    if suffixes and index >= 0 and fields[index].type in (pa.string(), pa.large_string(), pa.string_view()):
        paths = [path and renamed(path, suffixes.get(at)) for at, path in enumerate(children[index].to_pylist())]
        children[index] = pa.array(paths, fields[index].type)
    return pa.StructArray.from_arrays(children, fields=fields, mask=array.is_null() if array.null_count else None)


def _visited_list(array: pa.Array, name: str, rows: np.ndarray, visit: Visit) -> pa.Array:
    array = pa.concat_arrays([array])  # a slice would bring the values of other rows
    if pa.types.is_fixed_size_list(array.type):
        owners = np.repeat(rows, array.type.list_size)
    else:
        starts = array.offsets.to_numpy()[: len(array)]
        owners = rows[np.searchsorted(starts, np.arange(len(array.values)), side="right") - 1]
    values = _visited(array.values, name, owners, visit)
    return pa.Array.from_buffers(array.type, len(array), array.buffers()[: array.type.num_buffers], children=[values])


def _visited(array: pa.Array, name: str, rows: np.ndarray, visit: Visit) -> pa.Array:
    """The array, with each binary array within it passed through `visit`."""
    kind = array.type
    if not _holds_binary(kind):
        return array
    if _is_binary(kind):
        return visit(array, name, rows)[0]
    if isinstance(kind, pa.BaseExtensionType):
        return kind.wrap_array(_visited(array.storage, name, rows, visit))
    if pa.types.is_dictionary(kind):
        return visit(array.dictionary_decode(), name, rows)[0].dictionary_encode().cast(kind)
    return (_visited_struct if pa.types.is_struct(kind) else _visited_list)(array, name, rows, visit)


def _visited_batch(batch: pa.RecordBatch, first_row: int, visit: Visit) -> pa.RecordBatch:
    rows = np.arange(first_row, first_row + len(batch))
    columns = [_visited(column, name, rows, visit) for name, column in zip(batch.schema.names, batch, strict=True)]
    return pa.RecordBatch.from_arrays(columns, schema=batch.schema)


def _footer_start(file: BinaryIO) -> int:
    length = int.from_bytes(tail_of(file, 8)[:4], "little")
    return file.seek(0, os.SEEK_END) - 8 - length


def read_stamp(file: BinaryIO) -> bytes | None:
    end = _footer_start(file)
    start = file.seek(max(0, end - HEAD))
    found = re.search(rb"\0(%b)\0\Z" % STAMP, file.read(end - start))
    return found[1] if found else None


class Parquet(Container):
    title = "Parquet"
    may_rename = True
    read_ahead = 2**16  # Arrow asks for large pieces itself

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        if tail_of(file, 4) == b"PARE":
            raise UnreadableError("it is encrypted")
        self.table = self._opened("ns")
        self.leaves = [self.table.schema.column(index) for index in range(self.table.metadata.num_columns)]
        if self._has_times_beyond_nanoseconds():
            self.table = self._opened("us")

    def _opened(self, unit: str) -> pq.ParquetFile:
        options = {"buffer_size": 2**22, "pre_buffer": False, "page_checksum_verification": True}
        return pq.ParquetFile(self.file, coerce_int96_timestamp_unit=unit, **options)

    def _has_times_beyond_nanoseconds(self) -> bool:
        """Spark's timestamps reach the year 9999. Read as nanoseconds, they would wrap around silently."""
        if not (paths := [leaf.path for leaf in self.leaves if leaf.physical_type == "INT96"]):
            return False
        pairs = zip(*(self._opened(unit).iter_batches(columns=paths) for unit in ("ns", "us")), strict=True)
        return any(not fine.cast(coarse.schema, safe=False).equals(coarse) for fine, coarse in pairs)

    def _batches(self, group: int) -> Iterator[tuple[pa.RecordBatch, int]]:
        """Each with the number of its first row in the group."""
        with blaming_the_file():
            row = 0
            for batch in self.table.iter_batches(_ROWS, [group], use_threads=False):
                yield batch, row
                row += len(batch)
        if row != self.table.metadata.row_group(group).num_rows:
            raise UnreadableError("damaged: a row group has fewer rows than the footer says")

    def members(self) -> Iterator[Member]:
        numbers, rows_before = itertools.count(), 0
        found: list[Member] = []

        def note(array: pa.Array, name: str, rows: np.ndarray) -> tuple[pa.Array, Suffixes]:
            places = np.arange(len(rows)) - np.searchsorted(rows, rows)
            for data, row, place, number in zip(array.to_pylist(), rows, places, numbers, strict=False):
                if data:
                    label = f"{name}[{row}][{place}]" if place else f"{name}[{row}]"
                    found.append(Member(number, label, len(data), data[:HEAD], partial(bytes, data)))
            return array, {}

        for group in range(self.table.num_row_groups):
            for batch, row in self._batches(group):
                _visited_batch(batch, rows_before + row, note)
                yield from found
                found.clear()
            rows_before += self.table.metadata.row_group(group).num_rows

    def _layout(self) -> dict[str, Any]:
        """The writer's options for the types as they are stored."""
        metadata, leaves = self.table.metadata, self.leaves
        return {
            "version": metadata.format_version,
            "store_schema": _ARROW_SCHEMA in (metadata.metadata or {}),
            "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
            "use_compliant_nested_type": not any(re.search(r"\.list\.item(\.|$)", leaf.path) for leaf in leaves),
            "store_decimal_as_integer": any(
                leaf.logical_type.type == "DECIMAL" and leaf.physical_type in ("INT32", "INT64") for leaf in leaves
            ),
        }

    def _coding(self, layout: dict[str, Any]) -> dict[str, Any]:
        """The writer's options for each column. They go by its own paths, and a wrong one is silently ignored."""
        if not self.table.num_row_groups:
            return {}
        pq.ParquetWriter(empty := pa.BufferOutputStream(), self.table.schema_arrow, **layout).close()
        written, group = pq.ParquetFile(empty.getvalue()).schema, self.table.metadata.row_group(0)
        chunks = {written.column(index).path: group.column(index) for index in range(group.num_columns)}
        return {
            "compression": {path: _CODECS.get(each.compression, each.compression) for path, each in chunks.items()},
            "use_dictionary": [path for path, each in chunks.items() if each.has_dictionary_page],
            "write_statistics": [path for path, each in chunks.items() if each.is_stats_set],
            "write_page_index": any(each.has_offset_index for each in chunks.values()),
            "sorting_columns": group.sorting_columns or None,
            "write_batch_size": _ROWS,  # a page ends only between batches, and holds at most 2 GiB
        }

    def _has_bloom_filters(self) -> bool:
        group = self.table.metadata.row_group(0) if self.table.num_row_groups else None
        chunks = [group.column(index) for index in range(group.num_columns)] if group else []
        return any(getattr(chunk, "bloom_filter_offset", None) for chunk in chunks)

    def _write(self, file: BinaryIO, replacements: Replacements, stamp: bytes) -> list[str]:
        numbers, schema, layout = itertools.count(), self.table.schema_arrow, self._layout()

        def replace(array: pa.Array, name: str, rows: np.ndarray) -> tuple[pa.Array, Suffixes]:
            new = {at: each for at in range(len(array)) if (each := replacements.take(next(numbers)))}
            if not new:
                return array, {}
            values = [new[at].data if at in new else old for at, old in enumerate(array.to_pylist())]
            return pa.array(values, array.type), {at: each.suffix for at, each in new.items() if each.suffix}

        with pq.ParquetWriter(file, schema, **layout, **self._coding(layout)) as writer:
            for group in range(self.table.num_row_groups):
                batches = [_visited_batch(batch, row, replace) for batch, row in self._batches(group)]
                writer.write_table(pa.Table.from_batches(batches, schema), max(1, sum(map(len, batches))))
                del batches
            if pairs := self.table.metadata.metadata:
                writer.add_key_value_metadata(pairs)
        start = file.seek(_footer_start(file))
        footer = file.read()
        file.seek(start)
        file.write(b"\0%b\0%b" % (stamp, footer))
        return ["its Bloom filters are left out"] if self._has_bloom_filters() else []


KIND = Parquet
