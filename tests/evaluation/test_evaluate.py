import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ppsd_dask
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, write
from workflows.pictures import saved

ORIGINAL, JPEG = grey(48, 56), "jpeg:quality=15"


@pytest.mark.parametrize("workers", [1, 2])
def test_rows_are_in_order_and_score_what_restore_gives(workers):
    qualities, methods, paper = (15, 30), ["classic", "paper"], ppsd_dask.PaperSettings(iterations=1)
    codecs = [f"jpeg:quality={each}" for each in qualities]
    rows = ppsd_dask.evaluate([ORIGINAL], codecs=codecs, methods=methods, paper=paper, oracle=True, workers=workers)
    assert [(row["codec"], row["method"]) for row in rows] == [(each, method) for each in codecs for method in methods]
    data = saved(ORIGINAL, "JPEG", quality=15)
    assert rows[0]["psnr"] == psnr(ORIGINAL, ppsd_dask.restore(data, method="classic").image)
    assert rows[0]["bpp"] == 8 * len(data) / ORIGINAL.size
    assert rows[1]["iterations"] == 1
    assert rows[0]["oracle_psnr"] == rows[1]["oracle_psnr"] > rows[1]["decoded_psnr"]


def test_a_denoiser_and_a_codec_of_ones_own():
    def quantise(plane):
        return plane // 32 * 32 + 16

    picture = Image.fromarray(ORIGINAL)
    [row] = ppsd_dask.evaluate(picture, quantise, "paper", denoiser=lambda noisy, _sigma: np.full_like(noisy, 7))
    assert row["decoded_psnr"] == psnr(ORIGINAL, quantise(ORIGINAL))
    assert row["psnr"] == psnr(ORIGINAL, np.full_like(ORIGINAL, 7))


@pytest.mark.parametrize(
    "call",
    [
        {"originals": [ORIGINAL / 255]},
        {"originals": []},
        {"codecs": []},
        {"methods": ["best"]},
        {"method": "classic"},
        {"paper": ppsd_dask.PaperSettings(iterations=1)},
    ],
)
def test_wrong_calls(call):
    with pytest.raises(ppsd_dask.SettingsError):
        ppsd_dask.evaluate(**{"originals": [ORIGINAL], "codecs": [JPEG]} | call)


def test_the_command_runs_every_method_and_goes_on_after_a_bad_file(ppsd):
    write({"=a.png": saved(ORIGINAL, "PNG"), "bad.png": b"\x89PNG"})
    flags = "--codec", JPEG, "--method", "classic", "--method", "paper", "--iterations", 1
    finished = ppsd("evaluate", "bad.png", "=a.png", *flags, "--csv", "t.csv", "--json")
    finished.assert_refused("bad.png")
    rows, results = list(csv.DictReader(Path("t.csv").read_text().splitlines())), json.loads(finished.out)["results"]
    assert [(row["image"], row["method"]) for row in rows] == [("'=a.png", "classic"), ("'=a.png", "paper")]
    assert [float(row["psnr"]) for row in rows] == [each["restored"]["psnr"] for each in results]
    with pytest.raises(ppsd_dask.InputError, match=r"bad\.png"):
        ppsd_dask.evaluate("bad.png", JPEG)


@pytest.mark.parametrize("command", [("evaluate", "--codec", JPEG), ("benchmark",)])
@pytest.mark.parametrize("name", ["nothing.png", "nothing*.png", "empty", "links"])
def test_originals_that_are_not_there(ppsd, command, name):
    Path("empty").mkdir()
    Path("links").mkdir()
    Path("links/a.png").symlink_to("nowhere")
    ppsd(*command, name).assert_refused(name)


def test_the_table_replaces_nothing_unasked_and_never_an_original(ppsd):
    write(files := {"a.png": saved(ORIGINAL, "PNG"), "mine.csv": b"mine"})
    command = "evaluate", "a.png", "--codec", JPEG, "--method", "classic", "--csv"
    ppsd(*command, "mine.csv").assert_refused("already exists")
    ppsd(*command, "./a.png", "--overwrite").assert_refused("is an input")
    ppsd(*command, "x.html", "--report", "./x.html").assert_refused("both", status=2)
    assert {each.name: each.read_bytes() for each in Path().iterdir()} == files
    assert ppsd(*command, "mine.csv", "--overwrite").status == 0
    assert Path("mine.csv").read_text().startswith("image,codec,method")
