"""What commit d6d78a5 stored still opens whole."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import ppsd_dask
from ppsd_dask.clusters.cluster_file import read_cluster_file
from ppsd_dask.engine.paper import jacobian_graph
from ppsd_dask.formats import read_stamp
from tests.support import contents

SLIDE = "restore", "slide.tif", "--tile", 32, "-o"


@pytest.fixture(autouse=True)
def samples(ppsd):
    shutil.unpack_archive(Path(__file__).with_name("version-1.zip"))


def pixels(name):
    return np.moveaxis(zarr.open(name)["0"][:], 0, 2) if name.endswith(".zarr") else tifffile.imread(name)


def assert_same(found, expected):
    """Another kind of CPU may round a few pixels the other way."""
    assert np.abs(np.asarray(found, int) - expected).mean() < 0.02


@pytest.mark.parametrize("command", [("restore", "in", "-o", "out"), (*SLIDE, "done.zarr")])
def test_finished_results_are_left_alone_until_an_update_is_asked_for(ppsd, command):
    before = contents(Path())
    for _ in range(2):
        finished = ppsd(*command)
        assert (finished.status, finished.err.count("a newer method could redo")) == (0, 1)
    classic = ppsd(*command, "--method", "classic")
    assert (classic.status, "newer" in classic.err) == (0, False)
    assert contents(Path()) == before
    assert ppsd(*command, "--update").status == 0
    assert contents(Path()) != before
    assert "newer" not in ppsd(*command).err


def test_the_classic_method_gives_the_released_pixels():
    assert_same(Image.open("out/a.png"), ppsd_dask.restore("in/a.jpg", method="classic").image)


@pytest.mark.parametrize("name", ["unfinished.zarr", "unfinished.tif"])
def test_an_unfinished_store_is_completed_by_the_method_that_began_it(ppsd, name):
    finished = ppsd(*SLIDE, name)
    assert (finished.status, "kept 4 tiles" in finished.err) == (0, True)
    assert_same(pixels(name), pixels("done.zarr"))
    assert read_stamp(name).method.startswith("classic")
    assert "a newer method" in ppsd(*SLIDE, name).err


def test_a_checkpoint_is_resumed(ppsd):
    command = "restore", "in/b.jpg", "--method", "paper", "--iterations", 2
    with mock.patch.object(jacobian_graph, "probe_columns", wraps=jacobian_graph.probe_columns) as probe:
        assert ppsd(*command, "-o", "resumed.png", "--scratch", "scratch").status == 0
    assert probe.call_count == 8 - 3
    assert_same(Image.open("resumed.png"), np.asarray(Image.open("paper.png")))
    assert "already done" in ppsd(*command, "-o", "paper.png").err


def test_a_record_gives_a_status(ppsd):
    status = json.loads(ppsd("status", "out", "--json").out)
    assert (status["state"], status["counts"]["restored"]) == ("finished", 2)


def test_a_zarr_result_is_an_input():
    np.testing.assert_array_equal(ppsd_dask.restore("done.zarr").image, pixels("done.zarr"))


def test_cluster_files():
    assert [read_cluster_file(str(each)).type for each in sorted(Path("cluster").iterdir())] == [
        "local",
        "slurm",
        "slurm",
    ]
