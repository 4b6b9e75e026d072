import datetime
import decimal
import io
import random
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask.containers import Replacement, open_container
from ppsd_dask.containers.parquet import thrift
from ppsd_dask.containers.parquet.chunks import CHUNKS, OFFSET_INDEX, ROW_GROUPS, read_footer
from ppsd_dask.errors import UnreadableError
from tests.containers.support import STAMP, members_of, rewritten

IMAGE = pa.struct([("bytes", pa.binary()), ("path", pa.string())])


def parquet_of(table, groups=None, **options):
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, **options) as writer:
        for start, length in groups or [(0, len(table))]:
            writer.write_table(table.slice(start, length))
        writer.add_key_value_metadata({"added": "later"})
    return file.getvalue()


def layout(data):
    file = pq.ParquetFile(io.BytesIO(data))
    groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    chunks = [[group.column(index) for index in range(group.num_columns)] for group in groups]
    codings = [[(each.path_in_schema, each.physical_type, each.compression) for each in row] for row in chunks]
    return file.schema_arrow, file.schema_arrow.metadata, file.metadata.metadata, [g.num_rows for g in groups], codings


def rows_of(data, **options):
    return pq.read_table(pa.BufferReader(data), **options).to_pylist()


@pytest.mark.parametrize(
    ("kind", "wrapped"),
    [
        (pa.binary(), lambda data: data),
        (pa.large_binary(), lambda data: data),
        (pa.dictionary(pa.int32(), pa.binary()), lambda data: data),
        (IMAGE, lambda data: {"bytes": data, "path": None}),
        (pa.list_(IMAGE), lambda data: [{"bytes": data, "path": "a"}, None, {"bytes": None, "path": "b.jpg"}]),
        (pa.large_list(pa.list_(pa.binary())), lambda data: [[], None, [data]]),
        (pa.list_(pa.binary(), 2), lambda data: [data, None]),
        (pa.map_(pa.string(), IMAGE), lambda data: [("left", {"bytes": data, "path": None})]),
    ],
)
def test_a_value_is_replaced_at_any_depth_and_all_else_stays(kind, wrapped):
    values = [None if row % 7 == 3 else wrapped(b"old %d" % row) for row in range(150)]
    table = pa.table({"label": range(150), "image": pa.array(values, kind)}, metadata={"huggingface": "{}"})
    source = parquet_of(table, [(0, 10), (10, 0), (10, 140)], compression="zstd")
    name = next(name for name, data in members_of(source) if data == b"old 100")
    assert name.startswith("image") and name.endswith("[100]")
    result = rewritten(source, {name: b"new"}, ".png")
    expected = table.to_pylist()
    expected[100]["image"] = wrapped(b"new")
    assert rows_of(result) == expected
    assert layout(result) == layout(source)


def test_a_path_follows_the_new_type():
    images = [{"bytes": b"old", "path": "a.jpg"}, {"bytes": b"old", "path": "b.jpg"}]
    source = parquet_of(pa.table({"images": pa.array([images], pa.list_(IMAGE))}))
    result = rewritten(rewritten(source, {"images[0][1]": b"new"}, ".png"))
    assert rows_of(result) == [{"images": [images[0], {"bytes": b"new", "path": "b.png"}]}]
    assert result.count(b"ppsd-dask result") == 1


@pytest.mark.parametrize(
    "options",
    [
        {"compression": {"image.bytes": "gzip", "image.path": "lz4", "time": "none", "price": "brotli"}},
        {"store_schema": False, "use_compliant_nested_type": False, "store_decimal_as_integer": True},
        {"use_deprecated_int96_timestamps": True, "store_schema": False, "version": "1.0"},
        {"use_deprecated_int96_timestamps": True},
    ],
)
def test_how_columns_are_stored_stays(options):
    columns = {"image": [{"bytes": b"old", "path": "a"}], "tags": [["a"]], "price": [decimal.Decimal("1.5")]}
    source = parquet_of(pa.table({**columns, "time": [datetime.datetime(9999, 12, 31)]}), **options)
    result = rewritten(source, {"image[0]": b"new"})
    assert layout(result) == layout(source)
    assert rows_of(result, coerce_int96_timestamp_unit="us")[0]["time"].year == 9999


def test_a_cut_table_is_refused():
    with pytest.raises(UnreadableError, match="cut off"):
        members_of(parquet_of(pa.table({"image": [b"old"]}))[:-20])


def test_a_failure_while_writing_is_not_taken_for_the_end():
    def replacements():
        yield Replacement(0, b"new")
        yield Replacement(1, b"new")
        raise KeyboardInterrupt

    source = parquet_of(pa.table({"image": [b"old"] * 2}), [(0, 1), (1, 1)])
    with open_container(source) as container, pytest.raises(KeyboardInterrupt):
        container.write(io.BytesIO(), replacements(), STAMP)


@st.composite
def nested_fields(draw, depth=3):
    """A field with binary leaves at any depth, and a strategy for its values."""
    nullable, shape = draw(st.booleans()), draw(st.sampled_from(["leaf", "list", "struct"] if depth else ["leaf"]))
    kind, values = pa.binary(), st.sampled_from([b"old", b"other", b""])
    if shape != "leaf":
        inner, inner_values = draw(nested_fields(depth - 1))
        kind = pa.list_(inner) if shape == "list" else pa.struct([inner])
        values = st.lists(inner_values, max_size=2) if shape == "list" else st.fixed_dictionaries({"a": inner_values})
    return pa.field("a", kind, nullable), (values | st.none() if nullable else values)


@given(st.data(), nested_fields(), st.booleans())
def test_every_nesting_of_required_and_optional_fields_is_kept(data, nested, use_dictionary):
    field, values = nested
    rows = [{"a": value} for value in data.draw(st.lists(values, min_size=1, max_size=5))] * 20
    source = parquet_of(pa.Table.from_pylist(rows, pa.schema([field])), use_dictionary=use_dictionary)
    result = rewritten(source, {name: b"new" for name, old in members_of(source) if old == b"old"})
    assert repr(rows_of(result)) == repr(rows).replace("old", "new")


def seen_by_duckdb(path):
    import duckdb

    schema = duckdb.execute("SELECT * EXCLUDE (file_name) FROM parquet_schema(?)", [path]).fetchall()
    types = duckdb.execute("DESCRIBE FROM read_parquet(?)", [path]).fetchall()
    return repr((schema, types, duckdb.execute("SELECT COLUMNS(*)::VARCHAR FROM read_parquet(?)", [path]).fetchall()))


def seen_by_polars(path):
    import polars

    table = polars.read_parquet(path)
    return repr((table.schema, table.rows()))


def seen_by_fastparquet(path):
    import fastparquet

    with Path(path).open("rb") as file:
        table = fastparquet.ParquetFile(file).to_pandas()
    return repr((table.dtypes, table.to_dict("list")))


def write_with_duckdb(path, more="", options=""):
    import duckdb

    columns = "{'bytes': 'old'::BLOB, 'path': 'a'} image, ['old'::BLOB] frames, 4000000000::UINTEGER n, [range] tags"
    duckdb.execute(f"COPY (SELECT {columns} {more} FROM range(99)) TO '{path}' (FORMAT parquet {options})")


def write_rare_types_with_duckdb(path):
    more = """, 'POINT(1 2)'::GEOMETRY place, {'raw': 'hidden'::BLOB}::VARIANT meta, INTERVAL 14 MONTH span,
        '12:00:00+02'::TIMETZ noon, 'b'::ENUM('a', 'b') kind, '2001-02-03 04:05:06.123456789'::TIMESTAMP_NS taken,
        UUID '00112233-4455-6677-8899-aabbccddeeff' id, '{}'::JSON notes, 1.5::DECIMAL(30, 2) price"""
    write_with_duckdb(path, more, ", PARQUET_VERSION V2, GEOPARQUET_VERSION 'V2'")


def write_with_polars(path):
    import polars

    columns = {"image": [{"bytes": b"old", "path": "a"}] * 2, "frames": [[b"old"], []], "tags": [[1], [2, 3]]}
    kinds = {
        "n": (polars.UInt32, 4_000_000_000),
        "taken": (polars.Datetime("ns"), 123),
        "kind": (polars.Categorical, "a"),
    }
    table = polars.DataFrame(columns).with_columns(
        polars.lit(value).cast(kind).alias(name) for name, (kind, value) in kinds.items()
    )
    table.write_parquet(path)


def write_with_fastparquet(path):
    import fastparquet
    import pandas as pd

    table = pd.DataFrame(
        {"image": [b"old", None], "kind": pd.Categorical(["a", "b"]), "span": pd.to_timedelta([1, 2], "s")}
    )
    fastparquet.write(path, table)


def write_with_pyarrow(path):
    columns = {"image": [b"old", None], "frames": [[b"old"], []], "n": pa.array([4_000_000_000, 1], pa.uint32())}
    pq.write_table(pa.table(columns), path, data_page_version="1.0", write_page_index=True, write_page_checksum=True)


@pytest.mark.parametrize(
    ("write", "readers"),
    [
        (write_rare_types_with_duckdb, [seen_by_duckdb]),
        *(
            (write, [seen_by_duckdb, seen_by_polars, seen_by_fastparquet])
            for write in (write_with_duckdb, write_with_polars, write_with_fastparquet, write_with_pyarrow)
        ),
    ],
)
def test_other_readers_see_the_same_types_and_values(write, readers, tmp_path):
    source, result = tmp_path / "a.parquet", tmp_path / "b.parquet"
    write(str(source))
    names, values = zip(*members_of(source.read_bytes()), strict=True)
    assert set(values) == {b"old"}
    with open_container(str(source)) as container, result.open("w+b") as file:
        container.write(file, [Replacement(each.number, b"renewed") for each in container.members()], STAMP)
    assert members_of(result.read_bytes()) == [(name, b"renewed") for name in names]
    for seen_by in readers:
        assert seen_by(str(result)) == re.sub(r"\bold\b", "renewed", seen_by(str(source)))


def test_bloom_filters_and_page_indexes_follow_their_columns(tmp_path):
    import duckdb

    table = pa.table({"image": [b"old"] * 50, "key": [f"key {row}" for row in range(50)]})
    filters = {"key": {"ndv": 50, "fpp": 0.001}, "image": {"ndv": 1, "fpp": 0.1}}
    source = parquet_of(table, write_page_index=True, bloom_filter_options=filters)
    told = ["the Bloom filters of column image are left out"]
    (path := tmp_path / "a.parquet").write_bytes(data := rewritten(source, {"image[0]": b"new" * 999}, messages=told))
    probe = "SELECT bloom_filter_excludes FROM parquet_bloom_probe(?, 'key', ?)"
    assert [duckdb.execute(probe, [str(path), key]).fetchall()[0][0] for key in ("key 7", "key 7.5")] == [False, True]
    group = pq.read_metadata(path).row_group(0)
    for index, entry in enumerate(read_footer(io.BytesIO(data))[ROW_GROUPS][0][CHUNKS]):
        (page,) = thrift.loads(data[entry[OFFSET_INDEX] :][: entry[OFFSET_INDEX + 1]])[1]
        assert page[1] == group.column(index).data_page_offset


@pytest.mark.parametrize("is_one_row", [False, True])
def test_a_table_that_expands_out_of_proportion_is_refused_in_little_memory(is_one_row):
    values = pa.DictionaryArray.from_arrays([0] * 8000, [bytes(2**20)])
    table = pa.table({"blob": pa.ListArray.from_arrays([0, 8000], values) if is_one_row else values})
    source, most = parquet_of(table, compression="zstd", store_schema=False), 0
    with (
        pytest.raises(UnreadableError, match="column blob expands past the limit"),
        open_container(source) as container,
    ):
        for _ in container.members():
            most = max(most, pa.total_allocated_bytes())
    assert most < 2**29


def test_a_summary_of_other_files_is_refused():
    metadata = pq.read_metadata(io.BytesIO(parquet_of(pa.table({"image": [b"old"]}))))
    metadata.set_file_path("part0.parquet")
    metadata.write_metadata_file(summary := io.BytesIO())
    with pytest.raises(UnreadableError, match="summary of other Parquet files"):
        members_of(summary.getvalue())


def test_a_table_with_a_wrong_byte_is_rewritten_or_refused():
    table = pa.table(
        {"n": range(70), "image": [{"bytes": b"old %d" % (row % 5), "path": "a.jpg"} for row in range(70)]}
    )
    source, numbers = parquet_of(table, write_page_index=True, store_schema=False), random.Random(0)
    refused = 0
    for _ in range(400):
        damaged = bytearray(source)
        damaged[numbers.randrange(4, len(source))] = numbers.randrange(256)
        try:
            with open_container(bytes(damaged)) as container:
                new = [Replacement(member.number, b"new", ".png") for member in container.members()]
                container.write(io.BytesIO(), new, STAMP)
        except UnreadableError:
            refused += 1
    assert 40 < refused < 360


def test_a_column_of_hashes_is_named():
    source = parquet_of(pa.table({"image": [b"one"], "image_md5": ["f9"], "phash": ["00"]}))
    told = ["image_md5 in its columns stays as it is, and is no hash of a restored image"]
    assert rows_of(rewritten(source, {"image[0]": b"new"}, messages=told))[0]["image_md5"] == "f9"
