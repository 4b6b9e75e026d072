"""Shards, tables and archives through the command, judged by the loaders that people use."""

import base64
import gzip
import hashlib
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
import pikepdf
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

import ppsd_dask
from ppsd_dask.clusters import ThreadRunner
from ppsd_dask.clusters.tasks import Backlog, calls_of, run_bundle
from ppsd_dask.datasets.members import planning, sample_pairs
from tests.containers.support import add_page, coded, image_in, members_of, saved, tar_of, zip_of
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
    Path("out/.ppsd-run.jsonl").unlink()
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
    assert "0.png, 1.png, 2.png and 2 more: copied" in finished.err and "1 of 6 images restored" in finished.err
    ((name, before, after),) = sample_pairs("a.tar", "a.restored.tar", 3)
    assert (name, before) == ("a.jpg", JPEG) and is_better(after)


@pytest.mark.slow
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


@pytest.mark.slow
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


def table_of(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def changed_members(source, result):
    pairs = zip(*(members_of(Path(each).read_bytes()) for each in (source, result)), strict=True)
    return [name for (name, old), (_, new) in pairs if old != new]


DECODED = coded(np.asarray(Image.open(io.BytesIO(JPEG))), "PNG")  # a lossless file that restoring would change
PHOTO_AND_MASK = [("photos/a.jpg", JPEG), ("masks/a.png", DECODED)]


@pytest.mark.parametrize(
    ("name", "options", "changed"),
    [
        ("a.tar", ["--assume-quality", 12], ["photos/a.jpg"]),
        ("a.tar", ["--include", "*.png"], ["masks/a.png"]),
        ("a.tar", ["--exclude", "photos", "--codec", "jpeg:quality=12"], ["masks/a.png"]),
        ("a.parquet", ["--assume-quality", 12], ["photo[0]"]),
        ("a.parquet", ["--include", "mask"], ["mask[0]"]),
        ("a.zip", [], ["photos/a.jpg", "masks/a.png"]),
        ("a.zip", ["--copy-others"], ["photos/a.jpg"]),
    ],
)
def test_lossless_members_of_a_dataset_change_only_when_asked_for(ppsd, name, options, changed):
    table = table_of(photo=[JPEG], mask=[{"bytes": DECODED, "path": "a.png"}])
    write({f"in/{name}": {"a.tar": tar_of(PHOTO_AND_MASK), "a.zip": zip_of(PHOTO_AND_MASK), "a.parquet": table}[name]})
    assert ppsd("restore", "in", "-o", "out", "--containers", *LOW, *options).status == 0
    assert changed_members(f"in/{name}", f"out/{name}") == changed
    survey = ppsd("survey", "in", "--containers", "--json", *LOW, *options)
    assert json.loads(survey.out)["to_restore"] == len(changed)


def signed_pdf_without_images():
    (pdf := pikepdf.new()).add_blank_page()
    pdf.Root.AcroForm = {"/Fields": [{"/FT": pikepdf.Name.Sig, "/V": {"/ByteRange": [0, 1, 2, 3]}}]}
    return saved(pdf, linearize=True)


@pytest.mark.parametrize(
    ("name", "make", "why"),
    [
        ("a.parquet", lambda: table_of(image=[base64.b64encode(JPEG).decode()]), "text, such as base64"),
        ("a.parquet", lambda: table_of(blob=[b"words"]), "no value of its binary columns (blob) is an image"),
        ("a.tgz", lambda: gzip.compress(tar_of([("a.txt", b"words")])), "none of its files is an image"),
        ("a.zip", lambda: zip_of([("a.png", PNG)]), "0 of 1 images restored"),
        ("a.pdf", signed_pdf_without_images, "no JPEG or JPEG 2000 image"),
    ],
)
def test_a_container_with_nothing_to_restore_is_copied_and_told_why(ppsd, name, make, why):
    write({name: (source := make())})
    finished = ppsd("restore", name, "-o", "out/", *LOW)
    assert finished.status == 0 and why in finished.err
    assert contents(Path("out")) == {name: source}
    assert counts(ppsd("restore", name, "-o", "out/", "--json", *LOW)) == {"already_done": 1}


def test_members_with_payloads_keep_their_bytes(ppsd):
    view = Image.fromarray(CLEAN)
    stereo = coded(CLEAN, "MPO", quality=12, save_all=True, append_images=[view])
    video = b"\0\0\0\x18ftypmp42" + bytes(200)
    write({"a.zip": zip_of([("a.jpg", JPEG), ("b.mpo", stereo), ("c.mjpeg", JPEG * 3), ("d.jpg", JPEG + video)])})
    assert ppsd("restore", "a.zip", *LOW).status == 0
    assert changed_members("a.zip", "a.restored.zip") == ["a.jpg"]


@pytest.mark.parametrize("options", [[], ["--format", "png"]])
def test_a_rerun_tries_only_the_failed_members_again(ppsd, monkeypatch, options):
    restore_member, tried, failing = planning.restore_member, [], {"1.jpg"}

    def flaky(item, *arguments):
        tried.append(item.name)
        return item.failed(MemoryError()) if item.name in failing else restore_member(item, *arguments)

    monkeypatch.setattr(planning, "restore_member", flaky)
    write({"a.tar": shard(3)})
    command = "restore", "a.tar", "--workers", 1, "--json", *LOW, *options
    assert [ppsd(*command, "-o", "out/").status for _ in range(2)] == [1, 1]
    failing.clear()
    assert [counts(ppsd(*command, "-o", "out/")) for _ in range(2)] == [{"restored": 1}, {"already_done": 1}]
    assert tried == ["0.jpg", "1.jpg", "2.jpg", "1.jpg", "1.jpg"]
    ppsd(*command, "-o", "at-once/")
    assert contents(Path("out")) == contents(Path("at-once"))


def add_a_member(path):
    with tarfile.open(path, "a") as archive:
        archive.addfile(tarfile.TarInfo("notes.txt"))


def add_a_member_within_gzip(path):
    path.write_bytes(gzip.decompress(path.read_bytes()))
    add_a_member(path)
    path.write_bytes(gzip.compress(path.read_bytes()))


def add_an_entry(path):
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "mine")


def change_the_comment(path):
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = b"mine"


def add_a_row(path):
    import fastparquet
    import pandas as pd

    fastparquet.write(str(path), pd.DataFrame({"image": [b"mine"]}), append=True)


def add_an_annotation(path):
    with pikepdf.open(path, allow_overwriting_input=True) as pdf:
        pdf.pages[0].Annots = [pikepdf.Dictionary(Subtype=pikepdf.Name.Text, Contents="mine")]
        pdf.save()


def one_page_pdf():
    add_page(pdf := pikepdf.new(), image_in(pdf, JPEG))
    return saved(pdf)


@pytest.mark.parametrize(
    ("name", "make", "edit"),
    [
        ("a.tar", lambda: shard(1), add_a_member),
        ("a.tar", lambda: tar_of([("a.jpg", JPEG), ("cut.jpg", JPEG[:-90])]), add_a_member),
        ("a.tgz", lambda: gzip.compress(shard(1)), add_a_member_within_gzip),
        ("a.zip", lambda: zip_of([("a.jpg", JPEG)]), add_an_entry),
        ("a.zip", lambda: zip_of([("a.jpg", JPEG)]), change_the_comment),
        ("a.parquet", lambda: table_of(image=[JPEG]), add_a_row),
        ("a.pdf", one_page_pdf, add_an_annotation),
    ],
)
def test_an_edited_result_is_replaced_only_with_overwrite(ppsd, name, make, edit):
    write({name: make()})
    command, result = ("restore", name, "-o", "out/", *LOW), Path("out", name)
    ppsd(*command, "--strength", 0.9)
    first = result.read_bytes()
    ppsd(*command, "--update")
    assert (untouched := result.read_bytes()) != first
    edit(result)
    edited = result.read_bytes()
    ppsd(*command)
    assert "--overwrite" in ppsd(*command, "--update", "--strength", 0.9).err
    assert result.read_bytes() == edited
    ppsd(*command, "--overwrite")
    assert result.read_bytes() == untouched


def lists_of_checksums(files):
    """As md5sum, BagIt, an SFV tool, PowerShell, Hadoop and a comic tagger write them."""
    manifest = "".join(f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in files).encode()
    bag = f"Payload-Oxum: {sum(len(data) for _, data in files)}.{len(files)}\n".encode()
    rows = "".join(f"{name},{len(data)},{hashlib.sha1(data).hexdigest().upper()}\r\n" for name, data in files)
    first = files[0][1]
    blocks = b"".join(zlib.crc32(first[at : at + 512]).to_bytes(4, "big") for at in range(0, len(first), 512))
    return [
        ("tagmanifest-md5.txt", f"{hashlib.md5(manifest).hexdigest()} manifest-sha256.txt".encode()),
        ("MD5SUMS", "".join(f"{hashlib.md5(data).hexdigest()} *./{name}\n" for name, data in files).encode()),
        ("manifest-sha256.txt", manifest),
        ("bag-info.txt", bag),
        ("all.sfv", "".join(f"{name} {zlib.crc32(data):08X}\n" for name, data in files).encode()),
        ("checksums.csv", b"\xff\xfe" + rows.encode("utf-16-le")),
        ("data/train/.a.jpg.crc", b"crc\0\0\0\2\0" + blocks),
        ("ComicInfo.xml", b'<Page Image="0" ImageSize="%d"/>' % len(first)),
    ]


@pytest.mark.parametrize(("name", "archive_of"), [("a.tar", tar_of), ("a.zip", zip_of)])
def test_lists_of_checksums_fit_the_restored_members(ppsd, name, archive_of):
    files = [("data/train/a.jpg", JPEG), ("data/val/a.jpg", JPEG), (f"data/{hashlib.md5(JPEG).hexdigest()}.jpg", JPEG)]
    lists = lists_of_checksums(files)
    write({name: archive_of(lists + files)})
    finished = ppsd("restore", name, "-o", "out/", "--exclude", "val", "--format", "png", *LOW)
    assert finished.status == 0 and "5 more: updated to fit the restored members" in finished.err
    members = members_of(Path("out", name).read_bytes())
    restored = members[len(lists) :]
    assert [(name, data == JPEG) for name, data in restored] == [(name, "val" in name) for name, _ in files]
    assert members[: len(lists)] == lists_of_checksums(restored)
