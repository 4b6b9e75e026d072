"""A table's columns, and one column's chunk of one row group: copied as bytes, or decoded and encoded by pyarrow.

Pyarrow sees each chunk as a table of one column, whose schema has the same repetition and definition levels and no
logical types. It thus never has to understand the table's own schema.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import UnreadableError
from ..base import pieces, reading_input, tail_of
from . import thrift
from .thrift import BINARY, I32, I64, LIST, STRUCT, List, Struct

# Field numbers of parquet.thrift, a line for each struct: FileMetaData, SchemaElement, RowGroup, ColumnChunk,
# ColumnMetaData and PageHeader.
VERSION, SCHEMA, TABLE_ROWS, ROW_GROUPS, CREATED_BY, ENCRYPTION = 1, 2, 3, 4, 6, 8
TYPE, REPETITION, NAME, CHILDREN, CONVERTED_TYPE, LOGICAL_TYPE = 1, 3, 4, 5, 6, 10
CHUNKS, GROUP_BYTES, GROUP_ROWS, SORTING, GROUP_OFFSET, GROUP_STORED_BYTES = 1, 2, 3, 4, 5, 6
FILE_PATH, FILE_OFFSET, METADATA, OFFSET_INDEX, COLUMN_INDEX = 1, 2, 3, 4, 6
PATH, CODEC, VALUES, BYTES, STORED_BYTES = 3, 4, 5, 6, 7
DATA_PAGE, INDEX_PAGE, DICTIONARY_PAGE, STATISTICS, BLOOM_FILTER = 9, 10, 11, 12, 14
PAGE_BYTES, PAGE_CHECKSUM, DICTIONARY_HEADER = 2, 4, 7

_BYTE_ARRAY = 6
_REQUIRED, _OPTIONAL = 0, 1
_LIST, _MAP, _VARIANT = 3, 2, 16  # logical types
_LOGICAL_TYPES = {1: _MAP, 3: _LIST}  # by the converted types that older writers give
# Pyarrow writes neither LZO nor Hadoop's LZ4, and every reader knows Snappy.
_CODECS = {0: "none", 2: "gzip", 4: "brotli", 6: "zstd", 7: "lz4"}
_BATCH_ROWS, _BATCH_BYTES = 64, 2**26


def footer_start(file: BinaryIO) -> int:
    length = int.from_bytes(tail_of(file, 8)[:4], "little")
    return file.tell() - 8 - length


def read_footer(file: BinaryIO) -> Struct:
    if tail_of(file, 4) != b"PAR1" or (start := footer_start(file)) < 4:
        raise UnreadableError("cut off: the footer that ends a Parquet table is missing")
    file.seek(start)
    return thrift.loads(file.read())


def dump_footer(footer: Struct) -> bytes:
    data = thrift.dumps(footer)
    return data + len(data).to_bytes(4, "little") + b"PAR1"


def _logical_type(element: Struct) -> int | None:
    return next(iter(element.get(LOGICAL_TYPE, ())), _LOGICAL_TYPES.get(element.get(CONVERTED_TYPE, -1)))


@dataclass(frozen=True)
class Column:
    """A leaf of the schema."""

    elements: tuple[Struct, ...]  # from the top-level field down to the leaf
    path: tuple[str, ...]  # their names

    @property
    def name(self) -> str:
        """The dotted name, without the wrappers of lists and maps, or the `bytes` of Hugging Face's images."""
        wrappers = set()
        for depth, element in enumerate(self.elements[:-1]):
            if (kind := _logical_type(element)) in (_LIST, _MAP):
                wrappers.add(depth + 1)
            if kind == _LIST and self.elements[depth + 1].get(CHILDREN) == 1:
                wrappers.add(depth + 2)
        return ".".join(name for depth, name in enumerate(self.path) if depth not in wrappers).removesuffix(".bytes")

    @property
    def is_byte_array(self) -> bool:
        return self.elements[-1].get(TYPE) == _BYTE_ARRAY

    @property
    def is_binary(self) -> bool:
        """Whether its values are plain bytes, and not text, geometry or a part of a variant."""
        is_typed = self.elements[-1].keys() & {CONVERTED_TYPE, LOGICAL_TYPE}
        return self.is_byte_array and not is_typed and _VARIANT not in map(_logical_type, self.elements)

    def plain_schema(self) -> List:
        """Return a schema of this column alone, with the same levels. Required fields add no level."""
        *groups, leaf = [each[REPETITION] for each in self.elements if each.get(REPETITION)] or [_REQUIRED]
        name, one_child = (NAME, BINARY, b"x"), (CHILDREN, I32, 1)
        elements = [Struct(name, one_child), *(Struct((REPETITION, I32, each), name, one_child) for each in groups)]
        return List(STRUCT, [*elements, Struct((TYPE, I32, _BYTE_ARRAY), (REPETITION, I32, leaf), name)])


def columns_of(footer: Struct) -> list[Column]:
    """Return the schema's leaves, in the order of each row group's chunks."""
    elements = iter(footer[SCHEMA])

    def leaves_below(parent: Struct, ancestors: tuple[Struct, ...]) -> Iterator[Column]:
        for _ in range(parent.get(CHILDREN, 0)):
            element = next(elements)
            if TYPE in element and not element.get(CHILDREN):
                chain = (*ancestors, element)
                yield Column(chain, tuple(each[NAME].decode(errors="replace") for each in chain))
            else:
                yield from leaves_below(element, (*ancestors, element))

    return list(leaves_below(next(elements), ()))


def leaf_values(array: pa.Array, rows: np.ndarray) -> tuple[pa.Array, np.ndarray]:
    """Return the innermost array of a nested one, and the row of each of its values."""
    if pa.types.is_struct(array.type):
        return leaf_values(array.field(0), rows)
    if pa.types.is_list(array.type):
        return leaf_values(array.values, np.repeat(rows, np.diff(array.offsets.to_numpy())))
    return array, rows


def with_leaf_values(array: pa.Array, values: pa.Array) -> pa.Array:
    """Return a nested array with other innermost values."""
    if not array.type.num_fields:
        return values
    child = with_leaf_values(array.field(0) if pa.types.is_struct(array.type) else array.values, values)
    return pa.Array.from_buffers(array.type, len(array), array.buffers()[: array.type.num_buffers], children=[child])


class PageIndex(NamedTuple):
    """An index of a copied chunk's pages, which is written later."""

    field: int  # OFFSET_INDEX or COLUMN_INDEX; the next field is its length
    entry: Struct  # the chunk's, in the new footer
    data: bytes


@dataclass(frozen=True)
class Chunk:
    file: BinaryIO
    entry: Struct  # a ColumnChunk of the file's footer
    column: Column
    rows: int

    @property
    def metadata(self) -> Struct:
        return self.entry[METADATA]

    @property
    def is_described(self) -> bool:
        """Whether the footer has all that is needed to copy it or to encode it anew."""
        has_lengths = all(field + 1 in self.entry for field in (OFFSET_INDEX, COLUMN_INDEX) if field in self.entry)
        needed = {PATH, CODEC, VALUES, BYTES, STORED_BYTES, DATA_PAGE}
        return has_lengths and self.entry.get(METADATA, {}).keys() >= needed and self.start >= 0

    @property
    def start(self) -> int:
        """The offset of its first page. Some writers give 0 as the offset of a page that is not there."""
        return min(filter(None, map(self.metadata.get, (DICTIONARY_PAGE, DATA_PAGE))), default=0)

    def _first_page(self) -> Struct:
        if not self.metadata[STORED_BYTES]:
            return Struct()
        with reading_input():
            self.file.seek(self.start)
            return thrift.read_struct(self.file)

    def dictionary_size(self) -> tuple[int, int]:
        """Return the bytes and the number of entries of its dictionary, or zeros."""
        with reading_input():
            page = self._first_page()
            return (page[PAGE_BYTES], page[DICTIONARY_HEADER][1]) if DICTIONARY_HEADER in page else (0, 0)

    def arrays(self, created_by: bytes) -> Iterator[pa.Array]:
        """Decode this column chunk, a few rows at a time.

        `created_by` names the program that wrote the table, so that pyarrow can allow for its known faults.
        """
        entry = self.entry.replace({METADATA: self.metadata.replace({STATISTICS: None})})
        group = Struct((CHUNKS, LIST, List(STRUCT, [entry])), (GROUP_BYTES, I64, 0), (GROUP_ROWS, I64, self.rows))
        footer = Struct(
            (VERSION, I32, 1),
            (SCHEMA, LIST, self.column.plain_schema()),
            (TABLE_ROWS, I64, self.rows),
            (ROW_GROUPS, LIST, List(STRUCT, [group])),
            (CREATED_BY, BINARY, created_by),
        )
        rows = 0
        with reading_input():
            # Every row may repeat a value that fills the dictionary.
            batch_rows = min(_BATCH_ROWS, 1 + _BATCH_BYTES // max(1, self.dictionary_size()[0]))
            metadata = pq.read_metadata(pa.BufferReader(b"PAR1" + dump_footer(footer)))
            options = {"buffer_size": 2**22, "pre_buffer": False, "page_checksum_verification": True}
            table = pq.ParquetFile(self.file, metadata=metadata, **options)
            for batch in table.iter_batches(batch_rows, use_threads=False):
                rows += len(batch)
                yield batch.column(0)
        if rows != self.rows:
            raise UnreadableError("damaged: a row group has fewer rows than the footer says")

    def encoded_anew(self, arrays: list[pa.Array], scratch: Any) -> "Chunk":
        """Write other values to an empty file, coded as this chunk's are, and return their chunk."""
        field = pa.field("x", arrays[0].type, nullable=self.column.plain_schema()[1][REPETITION] == _OPTIONAL)
        page = self._first_page()
        pq.write_table(
            pa.Table.from_arrays([pa.chunked_array(arrays)], schema=pa.schema([field])),
            scratch,
            row_group_size=self.rows,
            compression=_CODECS.get(self.metadata[CODEC], "snappy"),
            use_dictionary=DICTIONARY_HEADER in page,
            write_page_checksum=PAGE_CHECKSUM in page,
            write_statistics=STATISTICS in self.metadata,
            write_page_index=OFFSET_INDEX in self.entry,
            data_page_version="1.0",  # fastparquet reads no lists in V2 pages
            write_batch_size=_BATCH_ROWS,  # a page ends only between batches, and holds at most 2 GiB
        )
        (group,) = read_footer(scratch)[ROW_GROUPS]
        (entry,) = group[CHUNKS]
        entry[METADATA][PATH] = self.metadata[PATH]
        return Chunk(scratch, entry, self.column, self.rows)

    def copy_pages(self, output: BinaryIO) -> tuple[Struct, list[PageIndex]]:
        """Append its pages to a file. Return its entry in that file's footer, and its indexes."""
        start, size = self.start, self.metadata[STORED_BYTES]
        shift = output.tell() - start
        self.file.seek(start)
        output.writelines(pieces(self.file, size))

        def moved(offset: int | None) -> int:
            return offset + shift if offset and start <= offset <= start + size else 0

        offsets = {each: moved(self.metadata.get(each)) for each in (DATA_PAGE, INDEX_PAGE, DICTIONARY_PAGE)}
        file_offset = moved(self.entry.get(FILE_OFFSET))
        entry = self.entry.replace({FILE_OFFSET: file_offset, METADATA: self.metadata.replace(offsets)})
        indexes = []
        for field in (COLUMN_INDEX, OFFSET_INDEX):
            if self.entry.get(field):
                with reading_input():
                    self.file.seek(self.entry[field])
                    index = thrift.read_struct(self.file)
                    for location in index[1] if field == OFFSET_INDEX else ():
                        location[1] += shift
                indexes.append(PageIndex(field, entry, thrift.dumps(index)))
        return entry, indexes

    def copy_bloom_filter(self, output: BinaryIO, entry: Struct) -> None:
        """Append its Bloom filter, if any, to a file, and point its `entry` in that file's footer to it."""
        if offset := self.metadata.get(BLOOM_FILTER):
            with reading_input():
                self.file.seek(offset)
                size = thrift.read_struct(self.file)[1] + self.file.tell() - offset
            entry[METADATA][BLOOM_FILTER] = output.tell()
            self.file.seek(offset)
            output.writelines(pieces(self.file, size))
