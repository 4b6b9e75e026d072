import csv

import pytest

from ppsd_dask.storage.tables import write_csv


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a.jpg", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1"])
def test_text_cannot_become_a_formula(tmp_path, name):
    write_csv(str(tmp_path / "t.csv"), ["name"], [{"name": name}])
    assert read(tmp_path / "t.csv") == [["name"], [f"'{name}"]]


def test_other_cells_are_kept(tmp_path):
    rows = [{"name": 'a,"b"\n=c', "gain": -0.5, "other": 1}, {"name": "\udcffé", "gain": None}]
    write_csv(str(tmp_path / "t.csv"), ["name", "gain"], rows)
    assert read(tmp_path / "t.csv") == [["name", "gain"], ['a,"b"\n=c', "-0.5"], ["\\udcffé", ""]]


def test_rows_that_fail_leave_no_file(tmp_path):
    with pytest.raises(ZeroDivisionError):
        write_csv(str(tmp_path / "t.csv"), ["n"], ({"n": 1 / n} for n in (1, 0)))
    assert not list(tmp_path.iterdir())
