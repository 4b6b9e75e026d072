import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ppsd_dask
from tests.support import grey, photo
from workflows.pictures import saved

JPEG = saved(photo(), "JPEG", quality=20)


@pytest.fixture
def files(ppsd):
    """The names in the test's folder, which starts with photo.jpg."""
    Path("photo.jpg").write_bytes(JPEG)
    return lambda: sorted(path.name for path in Path().iterdir())


def test_the_result_lands_beside_its_input_and_is_replaced_only_on_request(ppsd, files):
    assert ppsd("restore", "photo.jpg").status == 0
    np.testing.assert_array_equal(Image.open("photo.restored.png"), ppsd_dask.restore(JPEG).image)
    ppsd("restore", "photo.jpg", "--depth", 16).assert_refused("photo.restored.png", "--overwrite")
    Path("photo.restored.png").write_text("mine")
    ppsd("restore", "photo.jpg").assert_refused("photo.restored.png", "--overwrite")
    assert Path("photo.restored.png").read_text() == "mine"
    assert ppsd("restore", "photo.jpg", "--overwrite").status == 0
    assert files() == ["photo.jpg", "photo.restored.png"]


@pytest.mark.parametrize("command", [("restore",), ("inspect",), ("evaluate", "--codec", "jpeg:quality=9")])
@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "empty"), (JPEG[:1500], "cut off"), (b"hello", "not an image"), (None, "no such file")]
)
def test_a_bad_input_is_one_line(ppsd, files, command, data, cause):
    if data is not None:
        Path("bad\n.jpg").write_bytes(data)
    before = files()
    ppsd(*command, "bad\n.jpg").assert_refused("bad\\n.jpg", cause)
    assert files() == before


def test_an_unwritable_output_is_one_line(ppsd, files):
    for name in ("photo.jpg/out.png", "photo.jpg/out.zarr"):
        ppsd("restore", "photo.jpg", "-o", name).assert_refused(name, "cannot be written")
    Path("mine.zarr/keep").mkdir(parents=True)
    ppsd("restore", "photo.jpg", "-o", "mine.zarr", "--overwrite").assert_refused("is a folder")


def test_an_input_is_never_overwritten(ppsd, files):
    Path("photo.jpg").rename("photo.png")
    Path("link.png").symlink_to("photo.png")
    for name in ("photo.png", "link.png", "."):
        ppsd("restore", "photo.png", "-o", name, "--overwrite").assert_refused("never overwritten")
    assert Path("photo.png").read_bytes() == JPEG
    ppsd("restore", "photo.png", "-o", "a.zarr")
    ppsd("restore", "a.zarr/0", "-o", "a.zarr", "--overwrite").assert_refused("never overwritten")


@pytest.mark.parametrize(
    "arguments",
    [
        "-o out.gif",
        "--effort max",
        "--strength nan",
        "--codec jpeg",
        "--workers 1 --scheduler x",
        "--mu 1",
        "--method paper --block 99",
        "--cluster none.yaml",
        "--list none.txt",
        "photo.jpg -o a.png",
    ],
)
def test_a_wrong_call_is_one_line_and_status_2(ppsd, files, arguments):
    ppsd("restore", "photo.jpg", *arguments.split()).assert_refused(status=2)
    assert files() == ["photo.jpg"]


def test_inspect(ppsd, files):
    assert "quality 20" in ppsd("inspect", "photo.jpg").out
    found = json.loads(ppsd("inspect", "photo.jpg", "--method", "paper", "--json").out)
    assert (found["format"], found["width"], found["height"]) == ("JPEG", 160, 128)
    assert found["plan"]["codec_calls"] == 3 * 8 * 640
    assert found["plan"]["scratch_bytes"] > 160 * 128 * 64 * 4
    assert found["plan"]["estimated_cpu_seconds"] > 0
    assert "1,920 per iteration" in ppsd("inspect", "photo.jpg", "--method", "paper").out


def test_evaluate(ppsd):
    Path("a.png").write_bytes(saved(grey(70, 90), "PNG"))
    specs = ["jpeg:quality=20", "hevc:qp=38", "webp:quality=20", "scalar:bits=4"]
    results = json.loads(ppsd("evaluate", "a.png", *(f"--codec={spec}" for spec in specs), "--oracle", "--json").out)[
        "results"
    ]
    for result in results:
        assert result["gain"] == pytest.approx(result["restored"]["psnr"] - result["decoded"]["psnr"])
        assert min(result["restored"]["psnr"], result["oracle"]["psnr"]) > result["decoded"]["psnr"]
    assert results[0]["bpp"] == 8 * len(saved(grey(70, 90), "JPEG", quality=20)) / 6300
    assert f"{results[0]['restored']['psnr']:.2f}" in ppsd("evaluate", ".", "--codec", specs[0]).out


def test_a_dry_run_prints_both_scripts_and_touches_nothing(ppsd, files):
    Path("c.yaml").write_text("type: slurm")
    finished = ppsd("submit", "--cluster", "c.yaml", "--dry-run", "--", "restore", "photo.jpg", "-o", "a b.png")
    assert "restore --cluster=c.yaml photo.jpg -o 'a b.png'" in finished.out
    assert "--tls-key" in finished.out
    assert files() == ["c.yaml", "photo.jpg"]
    ppsd("submit", "--cluster", "c.yaml", "--", "restore", "photo.jpg", "--efort", "low").assert_refused(
        "--effort", status=2
    )


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ppsd_dask", "--help"], capture_output=True, text=True, check=True
    )
    assert "restore" in done.stdout
    assert not [name for name in ("numpy", "numba", " dask", "PIL") if name in done.stderr]


def test_a_rerun_that_finds_all_done_loads_nothing_heavy(ppsd, files):
    assert ppsd("restore", "photo.jpg", "--effort", "low").status == 0
    command = [sys.executable, "-X", "importtime", "-m", "ppsd_dask", "restore", "photo.jpg", "--effort", "low"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "already done" in done.stderr
    assert not [name for name in ("numpy", "numba", " dask", "PIL") if name in done.stderr]


def test_a_terminal_gets_a_progress_bar(files):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "ppsd_dask", "restore", "photo.jpg", "--tile", "64"]
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        shown = b""
        while b"written in" not in shown:
            shown += os.read(screen, 4096)
        assert b"tiles" in shown
    os.close(screen)
