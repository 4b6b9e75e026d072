"""Parquet tables. A member is one value of a binary column, at any depth of structs, lists and maps.

Only the column chunks with a new value are encoded again. All others, the schema and the table's metadata are copied,
so no column can change its type. The stamp lies between the data and the footer, where no offset points.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, BinaryIO

import numpy as np
import pyarrow as pa

from ...errors import UnreadableError, printable
from ...storage.atomic import spool_beside
from ..base import (
    HEAD,
    STAMP,
    Container,
    Member,
    Replacements,
    check_expansion,
    reading_input,
    renamed,
    stale_hash_messages,
    tail_of,
)
from . import chunks
from .chunks import BYTES, CHUNKS, METADATA, STORED_BYTES, VALUES, Chunk, PageIndex, leaf_values, with_leaf_values
from .thrift import STRUCT, List, Struct


def read_stamp(file: BinaryIO) -> bytes | None:
    end = chunks.footer_start(file)
    start = file.seek(max(0, end - HEAD))
    found = re.search(rb"\0(%b)\0\Z" % STAMP, file.read(end - start))
    return found[1] if found else None


def _with_sizes(group: Struct, entries: list[Struct], start: int, rewritten: set[int]) -> Struct:
    """Return a row group's entry in the footer, for chunks that begin at `start`."""
    with reading_input():
        is_unsorted = any(each[1] in rewritten for each in group.get(chunks.SORTING, ()))
    return group.replace(
        {
            CHUNKS: List(STRUCT, entries),
            chunks.GROUP_OFFSET: start,
            chunks.GROUP_BYTES: sum(each[METADATA][BYTES] for each in entries),
            chunks.GROUP_STORED_BYTES: sum(each[METADATA][STORED_BYTES] for each in entries),
            chunks.SORTING: None if is_unsorted else group.get(chunks.SORTING),
        }
    )


class Parquet(Container):
    title = "Parquet"
    may_rename = True
    is_dataset = True
    read_ahead = 2**16  # Arrow asks for large pieces itself

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        if tail_of(file, 4) == b"PARE" or chunks.ENCRYPTION in (footer := chunks.read_footer(file)):
            raise UnreadableError("it is encrypted")
        self.footer, self.columns = footer, chunks.columns_of(footer)
        self.binary = [index for index, column in enumerate(self.columns) if column.is_binary]
        self.groups = [
            [Chunk(file, *pair, group[chunks.GROUP_ROWS]) for pair in zip(group[CHUNKS], self.columns, strict=True)]
            for group in footer[chunks.ROW_GROUPS]
        ]
        every_chunk = [chunk for group in self.groups for chunk in group]
        if any(chunk.entry.get(chunks.FILE_PATH) for chunk in every_chunk):
            raise UnreadableError("it is a summary of other Parquet files and holds no data; restore those")
        if not all(chunk.is_described for chunk in every_chunk):
            raise UnreadableError("damaged: its footer lacks the size or the place of a column")
        if sum(chunk.metadata[STORED_BYTES] for chunk in every_chunk) > self.size:
            raise UnreadableError("damaged: its columns take more room than the file has")

    def why_no_images(self) -> str:
        if not self.binary:
            return "it has no binary column, and ppsd does not look into text, such as base64, paths or URLs"
        names = ", ".join(dict.fromkeys(printable(self.columns[index].name) for index in self.binary))
        return f"no value of its binary columns ({names}) is an image of a type that ppsd reads"

    def _arrays(self, chunk: Chunk) -> Iterator[pa.Array]:
        return chunk.arrays(self.footer.get(chunks.CREATED_BY, b""))

    def _checked_arrays(self, chunk: Chunk, expanded: int) -> Iterator[pa.Array]:
        """Decode a chunk, unless it would take the `expanded` bytes of earlier ones past the limit."""
        what = f"column {printable(chunk.column.name)}"
        size, entries = chunk.dictionary_size()
        longest_row = (chunk.metadata[VALUES] - chunk.rows) * size // max(1, entries)  # a row is decoded whole
        check_expansion(what, max(expanded + chunk.metadata[BYTES], longest_row), self.size)
        for array in self._arrays(chunk):
            expanded += array.nbytes
            check_expansion(what, expanded, self.size)
            yield array

    def members(self) -> Iterator[Member]:
        first_number = first_row = expanded = 0
        for group in self.groups if self.binary else ():
            for chunk in (group[index] for index in self.binary):
                name, number, row = chunk.column.name, first_number, first_row
                for array in self._checked_arrays(chunk, expanded):
                    values, rows = leaf_values(array, np.arange(row, row + len(array)))
                    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
                    for at, data in enumerate(values.to_pylist()):
                        if data:
                            label = f"{name}[{rows[at]}][{places[at]}]" if places[at] else f"{name}[{rows[at]}]"
                            yield Member(number + at, label, len(data), data[:HEAD], partial(bytes, data), column=name)
                    number, row, expanded = number + len(values), row + len(array), expanded + array.nbytes
                first_number += chunk.metadata[VALUES]
            first_row += group[0].rows

    def _edited(self, chunk: Chunk, edit: Callable[[int, bytes | None], bytes | None], scratch: IO[bytes]) -> Chunk:
        """Return the chunk with each value passed through `edit`, which also gets the value's place in the chunk."""
        arrays, first = [], 0
        for array in self._arrays(chunk):
            old = leaf_values(array, np.arange(len(array)))[0].to_pylist()
            new = pa.array([edit(place, value) for place, value in enumerate(old, first)], pa.binary())
            arrays.append(with_leaf_values(array, new))
            first += len(old)
        return chunk.encoded_anew(arrays, scratch)

    def _path_column(self, index: int) -> int | None:
        """Return the index of the `path` beside a column of `bytes`, as Hugging Face stores images."""
        *parents, leaf = self.columns[index].path
        beside = (at for at, each in enumerate(self.columns) if each.path == (*parents, "path") and each.is_byte_array)
        return next(beside, None) if parents and leaf == "bytes" else None

    def _new_chunks(
        self, group: list[Chunk], index: int, first: int, replacements: Replacements, new_file: Callable[[], IO[bytes]]
    ) -> Iterator[tuple[int, Chunk]]:
        """Yield a column's index and new chunk, and those of its paths if types change. `first` numbers its values."""
        suffixes = {}

        def replace(place: int, old: bytes | None) -> bytes | None:
            if not (new := replacements.take(first + place)):
                return old
            if new.suffix:
                suffixes[place] = new.suffix
            return new.data

        def rename(place: int, path: bytes | None) -> bytes | None:
            return path and renamed(path.decode("latin-1"), suffixes.get(place)).encode("latin-1")

        yield index, self._edited(group[index], replace, new_file())
        if suffixes and (paths := self._path_column(index)) is not None:
            yield paths, self._edited(group[paths], rename, new_file())

    def _write(self, file: BinaryIO, replacements: Replacements, stamp: bytes) -> list[str]:
        file.write(b"PAR1")
        groups, first_number = List(STRUCT, []), 0
        indexes: list[PageIndex] = []
        lost_filters: set[str] = set()
        stack = contextlib.ExitStack()

        def new_file() -> IO[bytes]:
            return stack.enter_context(spool_beside(file))

        for old, group in zip(self.footer[chunks.ROW_GROUPS], self.groups, strict=True):
            with stack:
                new: dict[int, Chunk] = {}
                for index in self.binary:
                    end = first_number + group[index].metadata[VALUES]
                    if replacements.has_any_below(end):
                        new.update(self._new_chunks(group, index, first_number, replacements, new_file))
                    first_number = end
                start, entries = file.tell(), []
                for index, chunk in enumerate(group):
                    entry, found = new.get(index, chunk).copy_pages(file)
                    entries.append(entry)
                    indexes += found
            for index, chunk in enumerate(group):
                if index not in new:
                    chunk.copy_bloom_filter(file, entries[index])
                elif chunk.metadata.get(chunks.BLOOM_FILTER):
                    lost_filters.add(chunk.column.name)
            groups.append(_with_sizes(old, entries, start, set(new)))
        for field, entry, data in sorted(indexes, key=lambda index: index.field != chunks.COLUMN_INDEX):
            entry[field], entry[field + 1] = file.tell(), file.write(data)
        file.write(b"\0%b\0%b" % (stamp, chunks.dump_footer(self.footer.replace({chunks.ROW_GROUPS: groups}))))
        messages = [f"the Bloom filters of column {printable(name)} are left out" for name in sorted(lost_filters)]
        return messages + stale_hash_messages((each.name for each in self.columns), "columns")


KIND = Parquet
