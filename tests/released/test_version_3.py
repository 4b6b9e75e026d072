"""What commit a2e0d31 stored still opens whole."""

import json
import shutil
import tarfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import ppsd_dask
from ppsd_dask.clusters.cluster_file import read_cluster_file
from ppsd_dask.denoisers.weights import read_weights
from ppsd_dask.engine.paper import jacobian_graph
from ppsd_dask.formats import read_stamp
from ppsd_dask.storage import locks
from tests.support import contents, counts

SLIDE = "restore", "slide.tif", "--tile", 32, "-o"
CLASSIC = "--method", "classic"
TYPES = ("png", "tif", "ome.tif", "jpg", "webp", "avif", "heic", "jp2", "jxl")


@pytest.fixture(autouse=True)
def samples(ppsd):
    shutil.unpack_archive(Path(__file__).with_name("version-3.zip"))


def assert_same(found, expected):
    """Another kind of CPU may round a few pixels the other way."""
    assert np.abs(np.asarray(found, int) - expected).mean() < 0.02


@pytest.mark.parametrize(
    "command",
    [
        ("restore", "in", "-o", "out", "--report", "report.html"),
        ("restore", "in", "-o", "same", "--format", "same", "--copy-others"),
        ("restore", "in/a.jpg", "-o", "own.png", "--weights", "own"),
        ("restore", "sets", "-o", "sets-out", "--containers"),
        ("restore", "bare.j2k", "--format", "same"),
        *[("restore", "in/a.jpg", "-o", f"types/a.{suffix}") for suffix in TYPES],
        (*SLIDE, "done.zarr"),
    ],
    ids=lambda command: " ".join(map(str, command[1:])),
)
def test_finished_results_are_already_done(ppsd, command):
    def results():
        return {name: data for name, data in contents(Path()).items() if name != "report.html"}

    before, finished = results(), ppsd(*command, "--json")
    assert (finished.status, set(counts(finished)) - {"skipped"}) == (0, {"already_done"})
    assert results() == before


@pytest.mark.parametrize(
    ("given", "result"),
    [("in/a.jpg", "types/a.png"), ("slide.tif", "done.zarr"), ("sets/b.tar.gz", "sets-out/b.tar.gz")],
)
def test_an_update_replaces_a_result_that_has_no_seal(ppsd, given, result):
    for name in ("fresh/" + result, result):
        assert ppsd("restore", given, "-o", name, "--effort", "low", "--update").status == 0
    fresh = contents(Path("fresh"))
    assert fresh
    assert fresh.items() <= contents(Path()).items()


@pytest.mark.parametrize("name", ["a.jpg", "b.jpg", "d.webp"])
def test_the_classic_method_gives_the_released_pixels(name):
    assert_same(Image.open(f"classic/{name[0]}.png"), ppsd_dask.restore(f"in/{name}", method="classic").image)


def test_a_users_own_weights_give_the_released_pixels():
    assert [read_weights(each).kind for each in sorted(Path("own").iterdir())] == ["blind", "detector", "jpeg"]
    assert_same(Image.open("own.png"), ppsd_dask.restore("in/a.jpg", weights="own").image)


def test_an_unfinished_classic_store_is_completed(ppsd):
    finished = ppsd(*SLIDE, "unfinished.tif", *CLASSIC)
    assert (finished.status, "kept 4 tiles" in finished.err) == (0, True)
    assert_same(tifffile.imread("unfinished.tif"), tifffile.imread("done-classic.tif"))
    assert not Path("unfinished.tif.partial").exists()


def test_an_unfinished_learned_store_ends_as_a_fresh_run_does(ppsd):
    """Its tiles are kept while the networks are the same, and never mixed with those of others."""
    finished = ppsd(*SLIDE, "unfinished.zarr")
    is_same_method = read_stamp("unfinished.zarr").method == read_stamp("done.zarr").method
    assert ("kept 4 tiles" if is_same_method else "begun afresh") in finished.err
    ppsd(*SLIDE, "fresh.zarr")
    assert_same(zarr.open("unfinished.zarr")["0"][:], zarr.open("fresh.zarr")["0"][:])


def test_a_containers_packs_are_taken_up(ppsd):
    kept = b"".join(each.read_bytes() for each in Path("unfinished.tar.partial/restored").iterdir())
    assert ppsd("restore", "sets/a.tar", "-o", "unfinished.tar", *CLASSIC).status == 0
    with tarfile.open("unfinished.tar") as tar:
        assert {each.name: tar.extractfile(each).read() in kept for each in tar} == {
            "0.jpg": True,
            "1.jpg": True,
            "2.jpg": False,
        }
    assert not Path("unfinished.tar.partial").exists()


def test_a_killed_runs_lock_and_heartbeat_are_taken_up(ppsd):
    for beat in Path("killed").glob(".*.partial"):
        beat.write_text(json.dumps(json.loads(beat.read_text()) | {"time": 1e9}))
    assert json.loads(ppsd("status", "killed", "--json").out)["state"] == "interrupted"
    with mock.patch.object(locks, "SILENT_SECONDS", 0.1):
        assert "kept 4 tiles" in ppsd(*SLIDE, "killed", "in/a.jpg", "--format", "tiff", *CLASSIC).err
    assert set(contents(Path("killed"))) == {"slide.tif", "in/a.tif"}


def test_a_checkpoint_is_resumed(ppsd):
    command = "restore", "in/b.jpg", "--method", "paper", "--iterations", 2
    with mock.patch.object(jacobian_graph, "probe_columns", wraps=jacobian_graph.probe_columns) as probe:
        assert ppsd(*command, "-o", "resumed.png", "--scratch", "scratch").status == 0
    assert 0 < sum(len(call.args[2]) for call in probe.call_args_list) < 64
    assert_same(Image.open("resumed.png"), np.asarray(Image.open("paper.png")))
    assert "already done" in ppsd(*command, "-o", "paper.png").err


@pytest.mark.parametrize(
    ("output", "expected"), [("same", {"restored": 3, "unchanged": 1, "copied": 1}), ("sets-out", {"restored": 5})]
)
def test_a_record_gives_a_status(ppsd, output, expected):
    status = json.loads(ppsd("status", output, "--json").out)
    assert (status["state"], {name: count for name, count in status["counts"].items() if count}) == (
        "finished",
        expected,
    )


@pytest.mark.parametrize("table", ["survey.csv", "survey.parquet"])
def test_a_survey_table_is_kept_until_overwrite_is_given(ppsd, table):
    """Nothing in it shows whether its rows were edited."""
    before, command = Path(table).read_bytes(), ("survey", "in", "-o", table, *CLASSIC)
    ppsd(*command).assert_refused("--overwrite")
    assert Path(table).read_bytes() == before
    assert [ppsd(*command, "--overwrite").status, ppsd(*command).status] == [0, 0]


def test_a_zarr_result_is_an_input():
    np.testing.assert_array_equal(ppsd_dask.restore("done.zarr").image, np.moveaxis(zarr.open("done.zarr")["0"], 0, 2))


def test_cluster_files():
    kinds = [read_cluster_file(str(each)).type for each in sorted(Path("cluster").iterdir())]
    assert kinds == ["local", "slurm", "slurm"]
