import sys
from unittest import mock

import pytest

from tests.support import needs_data
from workflows.paper import manual, rows, tables


def run(*arguments):
    with mock.patch.object(sys, "argv", ["tables", *map(str, arguments)]), mock.patch.object(tables, "tune_process"):
        tables.main()


def test_the_manuals_tables_are_made_from_the_measured_rows():
    assert manual.PAGE.read_text(encoding="utf-8") == manual.page(rows.read_measured())


def test_missing_images_are_one_line(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "DATA", tmp_path)
    with pytest.raises(SystemExit, match=r"^\S*lena.png is missing; docs/paper.md says[^\n]*$"):
        run("jpeg:lena", "--results", tmp_path / "r.csv")
    assert not list(tmp_path.iterdir())


@needs_data
def test_a_finished_row_is_kept_and_not_run_again(tmp_path):
    command = "scalar:lena:5", "--results", tmp_path / "r.csv", "--folder", tmp_path
    run(*command)
    [line] = rows.read_measured(tmp_path / "r.csv")
    assert (float(line["gain"]), float(line["oracle_psnr"])) == pytest.approx((2.24, 42.82), abs=0.02)
    with mock.patch.object(tables, "run_trial", side_effect=AssertionError):
        run(*command)


def test_a_loss_is_stored_as_a_number(tmp_path):
    line = rows.read_measured()[0] | {"gain": "-0.11"}
    rows.write_measured(tmp_path / "r.csv", [line])
    assert rows.read_measured(tmp_path / "r.csv") == [line]
