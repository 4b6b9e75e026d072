"""The run's report shows where a picture changed, and what may still be done."""

import io
import tarfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from ppsd_dask.engine.settings import Settings
from ppsd_dask.evaluation.pages import run_report
from tests.support import photo, write
from workflows.pictures import decoded, saved


@pytest.mark.parametrize("mapped_whole", [0, 10**9])
def test_the_map_shows_how_much_changed_where(mapped_whole):
    before = np.full((512, 768), 100, np.uint8)
    after = before + np.pad(np.full((256, 384), 6, np.uint8), ((256, 0), (0, 384)))
    with mock.patch.object(run_report, "_MAPPED_WHOLE", mapped_whole):
        found = run_report.Pair.open(saved(before, "PNG"), saved(after, "PNG"), Settings()).change_map()
    rows, columns = found.shape
    np.testing.assert_allclose(found[rows // 2 + 1 :, : columns // 2], 6)
    assert not found[: rows // 2].any()
    assert not found[:, columns // 2 :].any()


def test_a_region_is_compared_with_its_own_place():
    given, result = saved(photo(), "PNG"), saved(photo()[20:60, 30:90], "PNG")
    assert not run_report.Pair.open(given, result, Settings(region=(30, 20, 60, 40))).change_map().any()


def test_one_line_suggests_a_quality_only_while_damage_remains(ppsd):
    scaled = Image.fromarray(decoded(saved(photo(200, 200), "JPEG", quality=12))).resize((280, 280), Image.BICUBIC)
    write({"a.png": saved(np.asarray(scaled), "PNG")})
    command = "restore", "a.png", "--report", "run.html", "--overwrite"
    assert ppsd(*command, "--assume-quality", "none").err.count("still looks damaged; try --assume-quality") == 1
    assert "still looks damaged" in Path("run.html").read_text()
    assert "still looks" not in ppsd(*command).err
    assert 'alt="map of the change"' in Path("run.html").read_text()


def test_members_are_shown_under_names_that_stay_text(ppsd):
    data, member = saved(photo(48, 48), "JPEG", quality=15), tarfile.TarInfo("<b>.jpg")
    with tarfile.open("a.tar", "w") as shard:
        member.size = len(data)
        shard.addfile(member, io.BytesIO(data))
    assert ppsd("restore", "a.tar", "--effort", "low", "--report", "run.html").status == 0
    assert "<h2>a.tar: &lt;b&gt;.jpg" in Path("run.html").read_text()
