import os
import pickle
import resource
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import tifffile
import zarr

import ppsd_dask
from ppsd_dask.clusters import tasks as tasks_module
from ppsd_dask.clusters.cluster_runner import ClusterRunner
from tests.support import contents, grey, photo, started, wait_for
from workflows.datasets import write_slide
from workflows.pictures import decoded, saved

COMMAND = "restore", "slide.tif", "--effort", "low", "--tile", 128


@pytest.fixture
def undisturbed(ppsd):
    write_slide(Path("slide.tif"), 900, 1100)
    assert ppsd(*COMMAND, "-o", "whole.zarr").status == 0
    return contents(Path("whole.zarr"))


def chunks_so_far(least):
    found = [path for path in Path("out.zarr.partial").glob("0/c/0/*/*") if path.name.isdigit()]
    return found if len(found) >= least else None


@pytest.mark.slow
def test_the_store_is_ome_zarr_with_a_pyramid(undisturbed):
    group = zarr.open_group("whole.zarr", mode="r")
    expected = ppsd_dask.restore("slide.tif", effort="low", tile=128).image
    np.testing.assert_array_equal(np.moveaxis(group["0"][:], 0, 2), expected)
    np.testing.assert_allclose(
        np.moveaxis(group["1"][:], 0, 2), expected.reshape(450, 2, 550, 2, 3).mean(axis=(1, 3)), atol=0.5
    )
    (multiscale,) = group.attrs["ome"]["multiscales"]
    assert group.attrs["ome"]["version"] == "0.5"
    assert [axis["name"] for axis in multiscale["axes"]] == list(group["0"].metadata.dimension_names) == ["c", "y", "x"]
    assert [group[level["path"]].shape[2] for level in multiscale["datasets"]] == [1100, 550, 275, 138]


@pytest.mark.slow
def test_a_killed_driver_and_damaged_chunks_cost_only_those_tiles(ppsd, undisturbed):
    with started(*COMMAND, "-o", "out.zarr", "--workers", 1):
        wait_for(lambda: chunks_so_far(12))
    assert not Path("out.zarr").exists()
    with pytest.raises(FileNotFoundError):
        zarr.open_group("out.zarr.partial", mode="r")
    empty, flipped, *sound = chunks_so_far(12)
    empty.write_bytes(b"")
    flipped.write_bytes(flipped.read_bytes()[:99] + b"xx" + flipped.read_bytes()[101:])
    ppsd(*COMMAND, "-o", "out.zarr", "--strength", 2).assert_refused("other settings")
    assert f"kept {len(sound)} tiles" in ppsd(*COMMAND, "-o", "out.zarr").err
    assert contents(Path("out.zarr")) == undisturbed
    assert "already done" in ppsd(*COMMAND, "-o", "out.zarr").err
    ppsd(*COMMAND, "-o", "out.zarr", "--strength", 2).assert_refused("other settings")


@pytest.mark.slow
def test_a_killed_worker_changes_nothing_and_everything_listens_on_loopback(undisturbed):
    Path("local.yaml").write_text("type: local\nworkers: 2")
    with started(*COMMAND, "-o", "out.zarr", "--cluster", "local.yaml") as driver:
        wait_for(lambda: chunks_so_far(3))
        processes = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children()]
        hosts = {
            each.laddr.ip for process in processes for each in process.net_connections() if each.status == "LISTEN"
        }
        os.kill(next(each.pid for each in processes if "spawn_main" in " ".join(each.cmdline())), signal.SIGKILL)
        assert driver.wait(180) == 0
    assert hosts == {"127.0.0.1"}
    assert contents(Path("out.zarr")) == undisturbed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_full_disk_leaves_no_result_and_a_rerun_completes_it(ppsd, undisturbed, name):
    room = 30_000 if name == "out.zarr" else 300_000
    with started(
        *COMMAND, "-o", name, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    ) as driver:
        assert driver.wait(180) == 1
        assert driver.stderr.read() == f"ppsd: {name}: cannot be written: File too large\n"
    assert not Path(name).exists()
    assert ppsd(*COMMAND, "-o", name).status == 0
    if name == "out.zarr":
        assert contents(Path(name)) == undisturbed
    else:
        np.testing.assert_array_equal(np.moveaxis(tifffile.imread(name), 2, 0), zarr.open("whole.zarr")["0"])
    assert {path.name for path in Path().iterdir()} == {"slide.tif", "whole.zarr", name}


@pytest.mark.slow
def test_no_pixels_pass_through_the_driver(ppsd, client):
    write_slide(Path("slide.tif"), 300, 300)
    run, sizes = ClusterRunner.run, []

    def watched(self, tasks):
        with mock.patch.object(tasks_module.Backlog, "settle", measured):
            run(self, tasks)

    def measured(backlog, bundle, attempts, settle=tasks_module.Backlog.settle):
        sizes.extend(len(pickle.dumps(each)) for each in (*tasks_module.calls_of(bundle), *attempts))
        settle(backlog, bundle, attempts)

    with mock.patch.object(ClusterRunner, "run", watched):
        assert ppsd(*COMMAND, "-o", "out.zarr", "--scheduler", client.scheduler.address).status == 0
    assert len(sizes) >= 18
    assert max(sizes) < 5000


def test_bigtiff_keeps_resolution_and_geo_tags(ppsd):
    geo = [(33550, 12, 3, (0.5, 0.5, 0.0)), (34735, 3, 4, (1, 1, 0, 0)), (34737, 2, 0, "WGS 84|")]
    tifffile.imwrite(
        "slide.tif",
        photo(300, 400),
        tile=(64, 64),
        compression="jpeg",
        resolution=(4000, 2000),
        resolutionunit="centimeter",
        extratags=geo,
    )
    assert ppsd(*COMMAND, "-o", "out.tif").status == ppsd(*COMMAND, "-o", "out.zarr").status == 0
    with tifffile.TiffFile("out.tif") as tiff:
        page = tiff.pages[0]
        assert tiff.is_bigtiff and page.is_tiled
        assert page.get_resolution("centimeter") == pytest.approx((4000, 2000))
        assert [page.tags[code].value for code, *_ in geo] == [value for *_, value in geo]
    attributes = zarr.open_group("out.zarr").attrs
    assert attributes["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == pytest.approx(
        [1, 5, 2.5]
    )
    assert attributes["ppsd"]["geo_tags"]["33550"] == [0.5, 0.5, 0]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("layout", ["yx", "yxc", "cyx"])
def test_zarr_input(ppsd, zarr_format, layout):
    pixels = decoded(saved(grey() if layout == "yx" else photo(), "JPEG", quality=20))
    zarr.create_array("in.zarr", data=np.moveaxis(pixels, 2, 0) if layout == "cyx" else pixels, zarr_format=zarr_format)
    assert ppsd("restore", "in.zarr", "--codec", "jpeg:quality=20", "-o", "out.tif", "--tile", 96).status == 0
    np.testing.assert_array_equal(
        tifffile.imread("out.tif"), ppsd_dask.restore(pixels, codec="jpeg:quality=20", tile=96).image
    )


@pytest.mark.parametrize("side", [5, 300])
def test_black_and_tiny_images_write_every_chunk(ppsd, side):
    tifffile.imwrite("slide.tif", np.zeros((side, side), np.uint8), tile=(64, 64), compression="jpeg")
    assert ppsd(*COMMAND, "-o", "out.zarr").status == 0
    assert not zarr.open("out.zarr")["0"][:].any()
    assert len(list(Path("out.zarr").glob("0/c/*/*"))) == (1 if side == 5 else 9)
