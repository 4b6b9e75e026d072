import errno
import json
import os
import signal
import time
from pathlib import Path
from unittest import mock

import pytest

from ppsd_dask.engine.pyramid import Pyramid
from ppsd_dask.storage import locks
from tests.support import contents, photo, started, wait_for, write
from workflows.datasets import write_slide
from workflows.pictures import saved

JPEG = saved(photo(40, 48), "JPEG", quality=20)
SLIDE = "restore", "slide.tif", "--effort", "low", "--tile", 64, "-o"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_second_run_is_refused_while_the_first_lives_and_not_after(ppsd, name):
    write_slide(Path("slide.tif"), 512, 512)
    with started(*SLIDE, name, "--workers", 1) as first:
        wait_for(lambda: list(Path(f"{name}.partial").glob("0/c/0/1/*")), pause=0.002)
        first.send_signal(signal.SIGSTOP)
        ppsd(*SLIDE, name, "--overwrite").assert_refused("another run is writing it", str(first.pid))
        assert json.loads(ppsd("status", name, "--json").out)["state"] == "running"
    assert json.loads(ppsd("status", name, "--json").out)["state"] == "interrupted"
    assert "tiles from an interrupted run" in ppsd(*SLIDE, name).err
    assert json.loads(ppsd("status", name, "--json").out)["state"] == "finished"
    assert {each.name for each in Path().iterdir()} == {"slide.tif", name}


def test_a_lock_from_another_machine_lapses_when_it_falls_silent(ppsd):
    write_slide(Path("slide.tif"), 64, 64)
    Path(locks.lock_name("out.zarr")).write_text(json.dumps({"machine": "far", "pid": 1, "time": time.time()}))
    with mock.patch.object(locks, "SILENT_SECONDS", 0.6):
        assert ppsd(*SLIDE, "out.zarr").status == 0


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out.png"])
def test_a_result_with_a_missing_chunk_is_not_published(ppsd, name):
    write_slide(Path("slide.tif"), 192, 192)
    real = Pyramid.write_tile

    def all_but_one(pyramid, tile):
        return tile.box[:2] != (64, 64) and real(pyramid, tile)

    with mock.patch.object(Pyramid, "write_tile", all_but_one):
        ppsd(*SLIDE, name).assert_refused("chunks have vanished")
    assert not Path(name).exists()


def test_a_full_disk_stops_the_run(ppsd):
    write({f"in/{number}.jpg": JPEG for number in range(20)})
    real = os.fsync

    def full(descriptor):
        return real(descriptor) if os.fstat(descriptor).st_size < 1500 else fail()

    fail = mock.Mock(side_effect=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    with mock.patch("os.fsync", full):
        ppsd("restore", "in", "-o", "out", "--workers", 1, "--effort", "low").assert_refused("No space left")
    assert fail.call_count < 4
    assert not [name for name in contents(Path("out")) if "png" in name]
    assert json.loads(ppsd("status", "out", "--json").out)["state"] == "interrupted"


def test_broken_links_get_one_line_each(ppsd):
    write({"in/good.jpg": JPEG})
    Path("in/dangling.jpg").symlink_to("gone.jpg")
    Path("in/loop.jpg").symlink_to("loop.jpg")
    Path("nowhere").symlink_to("unmounted/disk")
    ppsd("restore", "in/dangling.jpg").assert_refused("dangling.jpg", "link to gone.jpg")
    ppsd("restore", "in/loop.jpg").assert_refused("loop.jpg", "loop")
    ppsd("restore", "in", "-o", "nowhere/out").assert_refused("link to unmounted/disk")
    assert "1 restored, 2 failed" in ppsd("restore", "in", "-o", "out", "--effort", "low").err
