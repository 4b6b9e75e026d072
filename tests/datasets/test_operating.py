"""What an operator does with a dataset: watch it, split it, and bring it up to date."""

import json
import signal
import time
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppsd_dask
from ppsd_dask.datasets import batch
from ppsd_dask.datasets import status as monitoring
from ppsd_dask.datasets.inputs import as_list_line, read_list
from ppsd_dask.datasets.selection import Shard
from ppsd_dask.storage import locks
from tests.support import contents, counts, photo, started, wait_for, write
from workflows.datasets import write_photos, write_slide
from workflows.pictures import saved

JPEG = saved(photo(40, 48), "JPEG", quality=20)
FOLDER = "restore", "in", "-o", "out", "--json", "--effort", "low"


def status(ppsd):
    return json.loads(ppsd("status", "out", "--json").out)


def test_restore_files_returns_counts_and_causes(ppsd):
    write({"in/a.jpg": JPEG, "in/b.jpg": JPEG[:-200]})
    summary = ppsd_dask.restore_files(Path("in"), "out", effort="low", format="tiff")
    assert (summary.counts["restored"], summary.counts["failed"], summary.counts["unchanged"]) == (1, 1, 0)
    ((name, cause),) = summary.failed.items()
    assert (Path(name).name, cause.startswith("cut off")) == ("b.jpg", True)
    with pytest.raises(ppsd_dask.SettingsError, match="unknown option: efort"):
        ppsd_dask.restore_files("in", "out", efort="low")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zarr", "tiff"])
def test_slides_share_a_cluster_and_one_bad_slide_stops_nothing(ppsd, client, kind):
    Path("in").mkdir()
    for number in range(3):
        write_slide(Path(f"in/{number}.tif"), 256, 272 + 16 * number)
    write(
        {
            "in/bad.tif": Path("in/0.tif").read_bytes()[:-3000] + bytes(3000),
            "in/photo.jpg": saved(photo(), "JPEG", quality=20),
        }
    )
    options, seen = {"format": kind, "tile": 64, "effort": "low"}, []
    with mock.patch.object(batch, "_WHOLE_PIXELS", 64**2):
        summary = ppsd_dask.restore_files(
            "in",
            "out",
            client=client,
            progress=lambda *_: seen.append(len(list(Path("out").glob(".*.lock.partial")))),
            **options,
        )
    assert (summary.counts["restored"], [Path(each).name for each in summary.failed]) == (4, ["bad.tif"])
    assert max(seen) > 1
    for name in ("0.tif", "1.tif", "2.tif", "photo.jpg"):
        ppsd_dask.restore_files(f"in/{name}", "alone", **options)
    assert {name: data for name, data in contents(Path("out")).items() if "bad" not in name} == contents(Path("alone"))


def test_a_rerun_neither_reads_nor_records_finished_files(ppsd):
    write({"in/a.jpg": JPEG, "in/b.jpg": JPEG, "in/notes.txt": b"x"})
    ppsd(*FOLDER)
    with mock.patch.object(batch, "restore_whole", side_effect=AssertionError):
        assert counts(ppsd(*FOLDER)) == {"already_done": 2, "skipped": 1}
    kinds = [json.loads(line)["type"] for line in Path("out/ppsd-run.jsonl").read_text().splitlines()]
    assert kinds == ["file"] * 3 + ["summary"] * 2
    Path("out/a.png").write_bytes(b"someone else's")
    assert counts(ppsd(*FOLDER, "--update")) == {"already_done": 1, "skipped": 1, "failed": 1}


def test_update_redoes_only_what_changed(ppsd):
    write({f"in/{name}.jpg": JPEG for name in "abc"})
    ppsd(*FOLDER)
    Path("in/a.jpg").touch()
    write({"in/b.jpg": saved(photo(40, 48), "JPEG", quality=30)})
    assert counts(ppsd(*FOLDER, "--update")) == {"restored": 1, "already_done": 2}
    ppsd("restore", "in/c.jpg", "-o", "out", "--update")
    assert counts(ppsd(*FOLDER[:-2], "--update")) == {"restored": 2, "already_done": 1}
    with mock.patch.dict("ppsd_dask.solver.options.REVISIONS", learned=99):
        assert "a newer method could redo 3" in ppsd(*FOLDER[:-2]).err
        assert counts(ppsd(*FOLDER[:-2], "--update")) == {"restored": 3}


def test_with_a_root_a_name_does_not_depend_on_the_other_inputs(ppsd):
    write({"in/x/a.jpg": JPEG, "in/x/a.jpeg": JPEG, "in/y/b.jpg": JPEG})
    for name in ("in/x/a.jpg", "in/x/a.jpeg", "in/y"):
        assert ppsd("restore", name, "--root", "in", "-o", "parts", "--effort", "low").status == 0
    ppsd(*FOLDER)
    assert contents(Path("parts")) == contents(Path("out"))
    ppsd("restore", "in/y", "--root", "in/x", "-o", "parts").assert_refused("not below", status=2)


@pytest.mark.parametrize("count", [2, 3, 16])
def test_shards_are_even_and_cover_each_input_once(count):
    names = [f"{number // 100}/IMG_{number:05}.jpg" for number in range(0, 32000, 2)]
    shares = [{name for name in names if Shard(number, count).takes(name)} for number in range(count)]
    assert sum(map(len, shares)) == len(set.union(*shares)) == len(names)
    assert max(map(len, shares)) < 1.12 * len(names) / count


def test_a_dataset_is_not_finished_until_every_shard_is(ppsd):
    write_photos(Path("in"), 8, 16)
    first = counts(ppsd(*FOLDER, "--shard", "0/2"))["restored"]
    assert (status(ppsd)["state"], status(ppsd)["remaining"]) == ("interrupted", 8 - first)
    ppsd(*FOLDER, "--shard", "1/2")
    assert (status(ppsd)["state"], status(ppsd)["counts"]["restored"]) == ("finished", 8)


def test_status_follows_a_run_through_its_life(ppsd):
    write_photos(Path("in"), 30, 64)
    ppsd("status", "out").assert_refused("no run")
    with started(*FOLDER[:4], "--effort", "low", "--workers", 1) as driver:
        wait_for(lambda: Path("out/ppsd-run.jsonl").read_text().count("\n") > 1, pause=0.002)
        driver.send_signal(signal.SIGSTOP)
        running = status(ppsd)
        assert (running["state"], running["driver_alive"], running["workers"]) == ("running", True, 1)
        assert running["counts"]["restored"] + running["remaining"] == 30
        assert f"alive, process {driver.pid}" in ppsd("status", "out").out
    assert (status(ppsd)["state"], status(ppsd)["driver_alive"]) == ("interrupted", False)
    ppsd(*FOLDER)
    finished = status(ppsd)
    assert (finished["state"], finished["remaining"], sum(finished["counts"].values())) == ("finished", 0, 30)


def test_a_refused_run_leaves_no_failures_once_the_first_command_is_run_again(ppsd):
    write({"in/a.jpg": JPEG, "in/b.jpg": JPEG})
    ppsd(*FOLDER)
    assert ppsd(*FOLDER, "--strength", 0.5).status == 1
    assert status(ppsd)["counts"]["failed"] == 2
    assert ppsd(*FOLDER).status == 0
    assert status(ppsd)["counts"]["failed"] == 0


def test_the_failed_inputs_are_a_list_that_mends_the_dataset(ppsd):
    odd = ["in/x/ a\nb .jpg", "in/x/#no\u00a0break.jpg"]
    write({"in/y/good.jpg": JPEG} | dict.fromkeys(odd, JPEG[:-40]))
    ppsd(*FOLDER)
    Path("failed.txt").write_text(ppsd("status", "out", "--failed").out)
    assert counts(ppsd("restore", "--list", "failed.txt", "--root", "in", *FOLDER[2:], "--salvage")) == {"restored": 2}
    assert (status(ppsd)["counts"]["restored"], ppsd("status", "out", "--failed").out) == (3, "")


@given(st.text(st.characters(exclude_characters="/\0", exclude_categories=["Cs"]), min_size=1, max_size=12))
def test_any_name_survives_a_list(tmp_path, name):
    (path := tmp_path / f"x{name}").touch()
    (tmp_path / "list").write_text(as_list_line(str(path)) + "\n")
    assert list(read_list(str(tmp_path / "list"))) == [str(path)]


def test_a_log_gets_progress_lines(ppsd):
    write({f"in/{name}.jpg": JPEG for name in "abc"})
    real = batch.restore_whole
    with (
        mock.patch.object(locks, "BEAT_SECONDS", 0.05),
        mock.patch.object(monitoring, "LINE_SECONDS", 0),
        mock.patch.object(batch, "restore_whole", lambda *given, **more: time.sleep(0.3) or real(*given, **more)),
    ):
        assert "ppsd: 1 of 3 files done, 0 failed; " in ppsd(*FOLDER, "--workers", 1).err
