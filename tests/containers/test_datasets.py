"""Shards, tables and archives through the command, judged by the loaders that people use."""

import gzip
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from PIL import Image

import ppsd_dask
from ppsd_dask.clusters.runner import ThreadRunner
from ppsd_dask.clusters.tasks import Backlog, calls_of, run_bundle
from ppsd_dask.datasets.members import planning, sample_pairs
from tests.containers.support import coded, members_of, tar_of, zip_of
from tests.storage.test_remote import s3  # noqa: F401
from tests.support import contents, counts, needs_data, photo, program, started, wait_for, write
from workflows.data import DATA

LOW = "--effort", "low"
CLEAN = photo(48, 64)
JPEG, PNG = coded(CLEAN, quality=12), coded(CLEAN, "PNG")


def error_of(picture):
    picture = Image.open(io.BytesIO(picture)) if isinstance(picture, bytes) else picture
    return np.mean((np.asarray(picture) - CLEAN.astype(float)) ** 2)


def is_better(picture):
    return error_of(picture) < 0.9 * error_of(JPEG)


def shard(count):
    return tar_of([pair for key in range(count) for pair in ((f"{key}.jpg", JPEG), (f"{key}.cls", b"%d" % key))])


def test_shards_go_to_webdataset_and_a_rerun_knows_them(ppsd):
    import webdataset

    write({"train-00.tar": shard(3), "train-01.tar": shard(2)})
    command = "restore", "train-{00..01}.tar", "-o", "out/", "--json", *LOW
    assert counts(ppsd(*command)) == {"restored": 2}
    assert set(contents(Path("out"))) == {"train-00.tar", "train-01.tar"}
    loader = webdataset.WebDataset("out/train-{00..01}.tar", shardshuffle=False).decode("pil").to_tuple("jpg", "cls")
    assert [(is_better(picture), label) for picture, label in loader] == [(True, key) for key in (0, 1, 2, 0, 1)]
    Path("out/ppsd-run.jsonl").unlink()
    assert counts(ppsd(*command)) == {"already_done": 2}
    write({"train-01.tar": shard(1)})
    assert counts(ppsd(*command, "--update")) == {"already_done": 1, "restored": 1}


def test_a_table_goes_to_hugging_face_datasets(ppsd, tmp_path):
    import datasets

    features = datasets.Features(image=datasets.Image(), label=datasets.ClassLabel(names=["cat", "dog"]))
    images = [{"bytes": JPEG, "path": "a.jpg"}, None, {"bytes": PNG, "path": "b.png"}]
    datasets.Dataset.from_dict({"image": images, "label": [1, 0, 1]}, features).to_parquet("a.parquet")
    assert ppsd("restore", "a.parquet", "--format", "png", *LOW).status == 0
    result = datasets.Dataset.from_parquet("a.restored.parquet", cache_dir=str(tmp_path / "cache"))
    assert result.features == features and list(result["label"]) == [1, 0, 1]
    assert is_better(result[0]["image"]) and result[0]["image"].format == "PNG"
    first, *others = pq.read_table("a.restored.parquet")["image"].to_pylist()
    assert (first["path"], others) == ("a.png", images[1:])


def test_members_keep_their_type_size_and_stored_orientation(ppsd):
    (exif := Image.Exif())[0x0112] = 6
    files = {
        "turned.jpg": coded(CLEAN, quality=12, exif=exif),
        "grey.jpg": coded(CLEAN, mode="L", quality=12),
        "ink.jpg": coded(CLEAN, mode="CMYK", quality=12),
        "web.webp": coded(CLEAN, "WEBP", quality=10),
    }
    write({"a.cbz": zip_of(files.items())})
    finished = ppsd("restore", "a.cbz", *LOW)
    assert finished.status == 0 and re.search(r"grew by \d+%", finished.err)
    for name, data in members_of(Path("a.restored.cbz").read_bytes()):
        old, new = (Image.open(io.BytesIO(each)) for each in (files[name], data))
        assert data != files[name]
        assert (new.format, new.mode, new.size) == (old.format, old.mode, old.size)
        assert new.getexif().get(0x0112) == old.getexif().get(0x0112)


def test_a_new_type_changes_only_the_names_that_are_free(ppsd):
    write({"a.tar.gz": gzip.compress(tar_of([("a.jpg", JPEG), ("b.jpg", JPEG), ("b.png", PNG)]))})
    assert "b.jpg" in ppsd("restore", "a.tar.gz", "--format", "png", *LOW).err
    members = dict(members_of(Path("a.restored.tar.gz").read_bytes()))
    assert [(name, data[1:4]) for name, data in members.items()] == [
        ("a.png", b"PNG"),
        ("b.jpg", JPEG[1:4]),
        ("b.png", b"PNG"),
    ]
    assert is_better(members["a.png"]) and is_better(members["b.jpg"]) and members["b.png"] == PNG


def test_failed_and_nested_members_are_copied_and_named(ppsd):
    files = [
        ("cut.jpg", JPEG[:-90]),
        ("text.jpg", b"404"),
        ("inner.zip", zip_of([("a.jpg", JPEG)])),
        ("../a.jpg", JPEG),
    ]
    write({"in/a.tar": tar_of(files)})
    finished = ppsd("restore", "in/a.tar", "-o", "out/", *LOW)
    assert finished.status == 1 and all(name in finished.err for name, _ in files[:3])
    *copied, (name, data) = members_of(Path("out/a.tar").read_bytes())
    assert copied == files[:3] and name == "../a.jpg" and is_better(data)
    assert set(contents(Path())) == {"in/a.tar", "out/a.tar"}


def test_a_cut_shard_leaves_nothing_behind(ppsd):
    write({"a.tar": shard(9)[:20000]})
    ppsd("restore", "a.tar", *LOW).assert_refused("a.tar", "cut off")
    assert [each.name for each in Path().iterdir()] == ["a.tar"]


def test_a_bomb_in_a_zip_is_refused_under_a_cap_on_memory(ppsd):
    deflate, size = zlib.compressobj(wbits=-15), 2**31
    zeros = deflate.compress(bytes(2**22)) + deflate.flush(zlib.Z_FULL_FLUSH)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(info := zipfile.ZipInfo("bomb.jpg"), zeros * (size // 2**22) + deflate.flush())
        info.compress_type, info.file_size = zipfile.ZIP_DEFLATED, size
    capped = [program("prlimit"), f"--data={size // 4}", sys.executable, "-m", "ppsd_dask"]
    done = subprocess.run([*capped, "restore", "a.zip", "--workers", "1"], capture_output=True, text=True)
    assert done.returncode == 1 and "bomb.jpg: it expands past the limit of 256 MiB" in done.stderr
    assert zipfile.ZipFile("a.restored.zip").getinfo("bomb.jpg").file_size == size


def test_a_bomb_in_a_compressed_tar_is_refused_at_its_header(ppsd):
    info = tarfile.TarInfo("bomb.jpg")
    info.size = 2**32
    write({"a.tgz": gzip.compress(info.tobuf()) + gzip.compress(bytes(2**22)) * 1025})
    ppsd("restore", "a.tgz").assert_refused("a.tgz", "bomb.jpg expands past the limit")


def test_a_member_that_kills_its_worker_fails_alone(ppsd, monkeypatch):
    restore_member = planning.restore_member

    def dying(item, *arguments):
        if item.name in ("0.jpg", "9.jpg"):
            raise KeyboardInterrupt
        return restore_member(item, *arguments)

    def run(_, tasks):
        backlog = Backlog(tasks)
        while bundle := backlog.take(1, 0):
            try:
                backlog.settle(bundle, run_bundle(calls_of(bundle), 0))
            except KeyboardInterrupt:
                backlog.lose(bundle)

    monkeypatch.setattr(planning, "restore_member", dying)
    monkeypatch.setattr(ThreadRunner, "run", run)
    write({"a.tar": shard(10)})
    finished = ppsd("restore", "a.tar", "--workers", 1, *LOW)
    assert finished.status == 1 and "9.jpg: every worker that took it died" in finished.err
    members = members_of(Path("a.restored.tar").read_bytes())
    assert [name for name, data in members if data == JPEG] == ["0.jpg", "9.jpg"]


def test_a_message_that_many_members_share_is_one_line(ppsd):
    write({"a.tar": tar_of([(f"{key}.png", PNG) for key in range(5)] + [("._a.jpg", b"of macOS"), ("a.jpg", JPEG)])})
    finished = ppsd("restore", "a.tar", *LOW)
    assert (finished.status, finished.err.count("\n")) == (0, 3)
    assert "0.png, 1.png, 2.png and 2 more: copied" in finished.err and "1 of 6 pictures restored" in finished.err
    ((name, before, after),) = sample_pairs("a.tar", "a.restored.tar", 3)
    assert (name, before) == ("a.jpg", JPEG) and is_better(after)


def test_a_killed_run_goes_on_to_the_same_bytes(ppsd):
    write({"a.tar": shard(24)})
    command = "restore", "a.tar", "--workers", 1, *LOW
    with started(*command, "-o", "killed.tar") as driver:
        wait_for(lambda: len(list(Path("killed.tar.partial/restored").glob("[0-9]*"))) >= 3, pause=0.002)
        driver.kill()
    assert not Path("killed.tar").exists()
    os.truncate("killed.tar.partial/restored/0", 99)
    assert re.search(r"kept \d+ members from an interrupted run", ppsd(*command, "-o", "killed.tar").err)
    ppsd(*command, "-o", "whole.tar")
    assert Path("killed.tar").read_bytes() == Path("whole.tar").read_bytes()
    assert sorted(each.name for each in Path().iterdir()) == ["a.tar", "killed.tar", "whole.tar"]


def test_a_shard_goes_from_s3_to_s3(ppsd, s3):  # noqa: F811
    s3.pipe("bucket/shards/a.tar", shard(3))
    command = "restore", "s3://bucket/shards/a.tar", "-o", "s3://bucket/better/", "--json", *LOW
    assert counts(ppsd(*command)) == {"restored": 1}
    s3.invalidate_cache()
    assert [name for name in s3.find("bucket/better") if not name.endswith(".jsonl")] == ["bucket/better/a.tar"]
    assert [is_better(data) for _, data in members_of(s3.cat("bucket/better/a.tar"))[::2]] == [True] * 3
    assert counts(ppsd(*command)) == {"already_done": 1}


def test_a_search_takes_containers_only_when_asked(ppsd):
    write({"in/a.tar": shard(1), "in/b.jpg": JPEG})
    assert "--containers" in ppsd("restore", "in", "-o", "out", *LOW).err
    assert not Path("out/a.tar").exists()
    summary = ppsd_dask.restore_files(["in"], "out", containers=True, effort="low")
    assert summary.counts == {"restored": 1, "already done": 1}
    assert json.loads(ppsd("status", "out", "--json").out)["remaining"] == 0


@needs_data
def test_a_public_shard_with_nothing_lossy_comes_back_the_same(ppsd):
    source = DATA / "faults/public/sample.tgz"
    assert counts(ppsd("restore", source, "-o", "out/", "--json")) == {"unchanged": 1}
    assert members_of(Path("out/sample.tgz").read_bytes()) == members_of(source.read_bytes())
