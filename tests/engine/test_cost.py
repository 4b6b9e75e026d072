import time
from pathlib import Path

import pytest

import ppsd_dask
from ppsd_dask.engine.cost import timing
from tests.support import contents, photo, write
from workflows.pictures import saved

OPTIONS = {"effort": "low", "assume_quality": "none"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"depth": 16},
        {"region": "100,50,64,200"},
        {"format": "jpeg"},
        {"format": "webp", "quality": 80},
        {"format": "tiff"},
        {"format": "tiff", "quality": 90},
        {"format": "zarr"},
    ],
    ids=str,
)
def test_foreseen_bytes(ppsd, options):
    write({"in/a.jpg": saved(photo(320, 384), "JPEG", quality=25)})
    (row,) = ppsd_dask.survey("in", **OPTIONS, **options)
    ppsd_dask.restore_files("in", "out", **OPTIONS, **options)
    assert 1 / 1.33 < row["result_bytes"] / sum(map(len, contents(Path("out")).values())) < 1.33


def test_a_result_that_cannot_be_written_is_foreseen(ppsd):
    write({"wide.jpg": saved(photo(8, 512).repeat(33, axis=1), "JPEG", quality=25)})
    (row,) = ppsd_dask.survey("wide.jpg", format="webp", **OPTIONS)
    assert (row["action"], row["width"]) == ("failed", 16896)
    assert "WebP" in row["error"]


def test_a_pace_is_shared_for_a_while(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "_file_for", lambda kind: tmp_path / kind)

    def in_a_new_process(measured):
        monkeypatch.setattr(timing, "_paces", {})
        return timing.pace("kind", lambda: measured)

    assert [in_a_new_process(each) for each in (1.5, 2.5)] == [1.5, 1.5]
    (tmp_path / "kind").write_text('{"version": 1, "pace": "fast"')
    assert in_a_new_process(3.5) == 3.5
    later = time.time() + 4000
    monkeypatch.setattr(time, "time", lambda: later)
    assert timing.pace("kind", lambda: 4.5) == 4.5
