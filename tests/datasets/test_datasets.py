import json
from pathlib import Path

import fsspec
import numpy as np
import psutil
import pytest
import zarr
from PIL import Image

from tests.support import contents, counts, photo, started, wait_for, write
from workflows.datasets import write_photos
from workflows.pictures import saved

JPEG = saved(photo(40, 48), "JPEG", quality=20)


def test_a_folder_is_mirrored_and_one_bad_file_stops_nothing(ppsd):
    write(
        {
            "in/a/café [1].JPG": JPEG,
            "in/a/café [1].xmp": b"<x/>",
            "in/no extension": JPEG,
            "in/bad.jpg": JPEG[:-200],
            "in/notes.txt": b"",
        }
    )
    finished = ppsd("restore", "in", "-o", "out", "--json")
    assert (finished.status, counts(finished)) == (1, {"restored": 2, "skipped": 2, "failed": 1})
    assert set(contents(Path("out"))) == {"a/café [1].png", "no extension.png"}
    *files, summary = map(json.loads, Path("out/ppsd-run.jsonl").read_text().splitlines())
    assert (len(files), summary["type"], summary["failed"]) == (5, "summary", 1)
    done = next(line for line in files if line["status"] == "restored")
    assert (done["version"], done["settings"]["effort"], done["coding"]["quality"]) == (1, "medium", 20)
    assert done["seconds"] > 0


def test_a_rerun_does_only_what_is_missing_and_never_mixes(ppsd):
    write({f"in/{name}.jpg": JPEG for name in "abc"})
    command = "restore", "in", "-o", "out", "--json"
    ppsd(*command)
    Path("out/a.png").unlink()
    assert counts(ppsd(*command)) == {"restored": 1, "already_done": 2}
    before = contents(Path("out"))
    write({"in/b.jpg": saved(photo(40, 48), "JPEG", quality=30)})
    assert counts(ppsd(*command)) == {"already_done": 2, "failed": 1}
    assert counts(ppsd(*command, "--effort", "low")) == {"failed": 3}
    assert contents(Path("out")) == before
    assert counts(ppsd(*command, "--effort", "low", "--overwrite")) == {"restored": 3}


@pytest.mark.parametrize("output", [(), ("-o", "in"), ("-o", "in/out")])
def test_earlier_results_are_not_restored_again(ppsd, output):
    write({"in/a.jpg": JPEG})
    ppsd("restore", "in", *output)
    before = contents(Path("in"))
    assert counts(ppsd("restore", "in", *output, "--json"))["already_done"] == 1
    assert contents(Path("in")) == before


def test_two_inputs_never_share_an_output(ppsd):
    names = ["x/a.jpg", "x/a.jpeg", "x/A.JPG", "x/a.jpg.webp", "y/a.jpg"]
    write(dict.fromkeys(names, JPEG))
    assert ppsd("restore", *names, "x", "-o", "out").status == 0
    outputs = {name.casefold() for name in contents(Path("out"))}
    assert len(outputs) == 5
    assert {"x/a.jpeg.png", "y/a.png"} <= outputs


def test_no_input_is_overwritten_by_anothers_result(ppsd):
    write({"a.jpg": JPEG, "sub/a.png": saved(photo(), "PNG")})
    assert "never overwritten" in ppsd("restore", "a.jpg", "sub/a.png", "-o", "sub", "--overwrite").err
    np.testing.assert_array_equal(Image.open("sub/a.png"), photo())


def test_globs_and_lists(ppsd):
    write({"in/a/é.jpg": JPEG, "in/b/[x].jpg": JPEG, "in/b/other.jpeg": JPEG})
    Path("list.txt").write_bytes("in/a/é.jpg\r\n\r\n  in/b/[x].jpg \r\n".encode("utf-16"))
    assert (
        ppsd("restore", "in/**/*.jpg", "-o", "one").status
        == ppsd("restore", "--list", "list.txt", "-o", "two").status
        == 0
    )
    assert contents(Path("one")) == contents(Path("two"))
    assert set(contents(Path("one"))) == {"a/é.png", "b/[x].png"}


def test_urls_for_input_and_output(ppsd):
    memory = fsspec.filesystem("memory")
    memory.pipe({"/in/a/b.jpg": JPEG, "/in/c.jpg": JPEG})
    assert counts(ppsd("restore", "memory://in", "-o", "memory://out", "--json")) == {"restored": 2}
    assert counts(ppsd("restore", "memory://in/**/*.jpg", "-o", "memory://out", "--json")) == {"already_done": 2}
    assert ppsd("restore", "memory://in/c.jpg", "-o", "memory://c.zarr").status == 0
    expected = Image.open(memory.open("/out/a/b.png"))
    np.testing.assert_array_equal(np.moveaxis(zarr.open("memory://c.zarr")["0"], 0, 2), expected)


@pytest.mark.slow
def test_a_killed_run_ends_as_an_undisturbed_one_on_any_scheduler(ppsd, client):
    write_photos(Path("in"), 40, 96)
    write({"in/large.jpg": saved(photo(200, 200), "JPEG", quality=20)})
    with started("restore", "in", "-o", "out", "--workers", 2) as driver:
        wait_for(lambda: len(list(Path("out").rglob("*.png"))) > 5)
        workers = psutil.Process(driver.pid).children()
    assert len(workers) >= 2
    wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in workers))
    assert counts(ppsd("restore", "in", "-o", "out", "--json"))["already_done"] > 5
    assert ppsd("restore", "in", "-o", "whole", "--scheduler", client.scheduler.address).status == 0
    assert contents(Path("out")) == contents(Path("whole"))


def test_a_large_picture_among_few_is_split_into_tiles(ppsd):
    write({"in/small.jpg": JPEG, "in/large.jpg": saved(photo(), "JPEG", quality=20)})
    assert counts(ppsd("restore", "in", "-o", "out", "--tile", 64, "--workers", 2, "--json")) == {"restored": 2}
    ppsd("restore", "in/large.jpg", "--tile", 64, "-o", "alone.png")
    assert Path("alone.png").read_bytes() == Path("out/large.png").read_bytes()
