"""What commit 0f0b913 stored still opens whole."""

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
from ppsd_dask.storage import locks
from tests.support import contents, counts

SLIDE = "restore", "slide.tif", "--tile", 32, "-o"


@pytest.fixture(autouse=True)
def samples(ppsd):
    shutil.unpack_archive(Path(__file__).with_name("version-2.zip"))


def assert_same(found, expected):
    """Another kind of CPU may round a few pixels the other way."""
    assert np.abs(np.asarray(found, int) - expected).mean() < 0.02


@pytest.mark.parametrize(
    "command",
    [
        ("restore", "in", "-o", "out", "--report", "report.html"),
        ("restore", "in", "-o", "same", "--format", "same"),
        ("restore", "in/a.jpg", "-o", "own.png", "--weights", "own.npz"),
        (*SLIDE, "done.zarr"),
    ],
)
def test_finished_results_are_left_alone_until_an_update_is_asked_for(ppsd, command):
    def results():
        return {name: data for name, data in contents(Path()).items() if name != "report.html"}

    before, finished = results(), ppsd(*command, "--json")
    assert (finished.status, set(counts(finished))) == (0, {"already_done"})
    assert finished.err.count("a newer method could redo") == 1
    assert results() == before
    assert ppsd(*command, "--update").status == 0
    assert (results().keys(), results() != before) == (before.keys(), True)
    assert "newer" not in ppsd(*command).err


@pytest.mark.parametrize("name", ["a.jpg", "b.jpg", "d.webp"])
def test_the_classic_method_gives_the_released_pixels(name):
    assert_same(Image.open(f"classic/{name[0]}.png"), ppsd_dask.restore(f"in/{name}", method="classic").image)


def test_an_unfinished_classic_store_is_completed(ppsd):
    ppsd(*SLIDE, "unfinished.tif").assert_refused("holds unfinished work")
    finished = ppsd(*SLIDE, "unfinished.tif", "--method", "classic")
    assert (finished.status, "kept 4 tiles" in finished.err) == (0, True)
    assert_same(tifffile.imread("unfinished.tif"), tifffile.imread("done-classic.tif"))
    assert not Path("unfinished.tif.partial").exists()


def test_tiles_of_the_former_networks_are_not_mixed_with_new_ones(ppsd):
    assert "begun afresh" in ppsd(*SLIDE, "unfinished.zarr").err
    ppsd(*SLIDE, "fresh.zarr")
    assert contents(Path("unfinished.zarr")) == contents(Path("fresh.zarr"))


def test_a_killed_runs_lock_and_heartbeat_are_taken_up(ppsd):
    command = (
        "restore",
        "slide.tif",
        "in/a.jpg",
        "-o",
        "killed",
        "--tile",
        32,
        "--format",
        "tiff",
        "--method",
        "classic",
    )
    for beat in Path("killed").glob(".*.partial"):
        beat.write_text(json.dumps(json.loads(beat.read_text()) | {"time": 1e9}))
    assert json.loads(ppsd("status", "killed", "--json").out)["state"] == "interrupted"
    with mock.patch.object(locks, "SILENT_SECONDS", 0.1):
        assert "kept 4 tiles" in ppsd(*command).err
    assert set(contents(Path("killed"))) == {"slide.tif", "in/a.tif"}


def test_a_checkpoint_is_resumed(ppsd):
    command = "restore", "in/b.jpg", "--method", "paper", "--iterations", 2
    with mock.patch.object(jacobian_graph, "probe_columns", wraps=jacobian_graph.probe_columns) as probe:
        assert ppsd(*command, "-o", "resumed.png", "--scratch", "scratch").status == 0
    assert sum(len(call.args[2]) for call in probe.call_args_list) == 64 - 3 * 8
    assert_same(Image.open("resumed.png"), np.asarray(Image.open("paper.png")))
    assert "already done" in ppsd(*command, "-o", "paper.png").err


def test_a_record_gives_a_status(ppsd):
    status = json.loads(ppsd("status", "same", "--json").out)
    assert (status["state"], status["counts"]["restored"], status["counts"]["unchanged"]) == ("finished", 3, 1)


def test_a_zarr_result_is_an_input():
    assert read_stamp("done.zarr").method.startswith("learned 2")
    np.testing.assert_array_equal(ppsd_dask.restore("done.zarr").image, np.moveaxis(zarr.open("done.zarr")["0"], 0, 2))


def test_cluster_files():
    assert [read_cluster_file(str(each)).type for each in sorted(Path("cluster").iterdir())] == [
        "local",
        "slurm",
        "slurm",
    ]
