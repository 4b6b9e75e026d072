from pathlib import Path

import pytest

import ppsd_dask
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
def test_estimated_bytes(ppsd, options):
    write({"in/a.jpg": saved(photo(320, 384), "JPEG", quality=25)})
    (row,) = ppsd_dask.survey("in", **OPTIONS, **options)
    ppsd_dask.restore_files("in", "out", **OPTIONS, **options)
    assert 1 / 1.33 < row["result_bytes"] / sum(map(len, contents(Path("out")).values())) < 1.33


def test_a_result_that_cannot_be_written_is_predicted(ppsd):
    write({"wide.jpg": saved(photo(8, 512).repeat(33, axis=1), "JPEG", quality=25)})
    (row,) = ppsd_dask.survey("wide.jpg", format="webp", **OPTIONS)
    assert (row["action"], row["width"]) == ("failed", 16896)
    assert "WebP" in row["error"]
