import datetime
import decimal
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ppsd_dask.containers import Replacement, open_container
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
