import tracemalloc
from pathlib import Path
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask.datasets.inputs import Inputs
from ppsd_dask.datasets.selection import Selection
from ppsd_dask.engine.settings import Settings
from ppsd_dask.storage import spill
from tests.support import write

names = st.text(st.one_of(st.characters(), st.sampled_from("\udcff\udc80\0")), max_size=4)


@given(st.lists(st.tuples(st.booleans(), names)))
def test_rows_sort_on_disk_as_in_memory(rows):
    with mock.patch.object(spill, "_FEW", 3):
        assert list(spill.in_order(rows)) == sorted(rows)


def test_an_input_comes_once_however_it_is_named(ppsd, monkeypatch):
    monkeypatch.setattr(spill, "_FEW", 2)
    write(dict.fromkeys(["in/b", "in/a", "in/deep/c", "other/z", "other/y"], b""))
    inputs = Inputs(["other/z", "in/b", "in/missing", "in/deep", "in", "other/*", "in/b"], Selection(), Settings())
    for _ in range(2):
        found = [(inputs.path_of(each.folder) + each.name, each.is_found) for each in inputs]
        assert found == [
            *[("in/a", True), ("in/b", False), ("in/missing", False), ("in/deep/c", True)],
            *[("other/z", False), ("other/y", True)],
        ]


def test_a_list_is_not_held_in_memory(ppsd):
    Path("list.txt").write_text("".join(f"s3://bucket/{'x' * 4000}/{number}.jpg\n" for number in range(2000)))
    tracemalloc.start()
    try:
        assert sum(1 for _ in Inputs([], Selection(lists=("list.txt",)), Settings())) == 2000
        assert tracemalloc.get_traced_memory()[1] < 5e6  # the list has 8 MB
    finally:
        tracemalloc.stop()
