"""The loader that read a dataset reads its restored copy, unchanged."""

import hashlib
import io
import json
import re
import subprocess
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.support import contents, counts, photo, program, write

QUICK = "--method", "classic", "--effort", "low"
DATASET = "restore", "in", "-o", "out", "--copy-others", *QUICK


def encoded(pixels, format="JPEG", **options):
    Image.fromarray(pixels).save(stream := io.BytesIO(), format, **options)
    return stream.getvalue()


def jpeg(quality=20, orientation=1):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return encoded(photo(48, 64), quality=quality, exif=exif)


def once_a_jpeg(format="PNG"):
    return encoded(np.asarray(Image.open(io.BytesIO(jpeg()))), format)


def shard(first):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w", format=tarfile.USTAR_FORMAT) as archive:
        for number in (first, first + 1):
            for suffix, data in (("cls", str(number).encode()), ("jpg", jpeg(20 + number))):
                member = tarfile.TarInfo(f"{number}.{suffix}")
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def visible(folder):
    return {name for name in contents(Path(folder)) if not Path(name).name.startswith(".")}


def changed():
    before, after = contents(Path("in")), contents(Path("out"))
    return {name for name in before if after.get(name) != before[name]}


def test_coco_labels_fit_rotated_photos_and_their_masks(ppsd):
    from pycocotools.coco import COCO

    files = {f"images/{turn}.jpg": jpeg(orientation=turn) for turn in (1, 3, 6)} | {"images/c.bmp": once_a_jpeg("BMP")}
    images = [{"id": n, "file_name": name, "width": 64, "height": 48} for n, name in enumerate(files)]
    polygon = {"category_id": 1, "segmentation": [[4, 4, 30, 4, 30, 20]], "iscrowd": 0}
    labels = {"images": images, "annotations": [{"id": n, "image_id": n, **polygon} for n in range(len(files))]}
    files["labels.json"] = json.dumps(labels | {"categories": [{"id": 1}]}).encode()
    files["masks/6.png"] = encoded((photo(48, 64)[..., 0] // 64).astype(np.uint8), "PNG")
    write({f"in/{name}": data for name, data in files.items()})

    def load(folder):
        coco = COCO(f"{folder}/labels.json")
        for entry, annotation in zip(coco.imgs.values(), coco.anns.values(), strict=True):
            image = Image.open(f"{folder}/{entry['file_name']}")
            inside = np.asarray(image, float)[coco.annToMask(annotation) > 0]
            yield (image.format, image.mode, image.size, image.getexif().get(0x0112)), inside

    finished = ppsd(*DATASET, "--assume-quality", 50)
    assert finished.status == 0, finished.err
    for (facts, inside), (new_facts, new_inside) in zip(load("in"), load("out"), strict=True):
        assert new_facts == facts
        assert np.abs(new_inside - inside).mean() < 6
    assert changed() == {"images/1.jpg", "images/3.jpg", "images/6.jpg"}
    assert {each.name for each in Path("out").iterdir()} == {"images", "masks", "labels.json", ".ppsd-run.jsonl"}
    assert "2 lossless images were copied as data" in finished.err
    assert "the data grew by" in finished.err
    assert counts(ppsd(*DATASET, "--assume-quality", 50, "--json")) == {"already_done": 6}


def test_a_hugging_face_image_folder(ppsd, tmp_path):
    import datasets

    rows = "".join(json.dumps({"file_name": name, "text": name}) + "\n" for name in ("a.jpg", "b.png"))
    write({"in/a.jpg": jpeg(orientation=6), "in/b.png": once_a_jpeg(), "in/metadata.jsonl": rows.encode()})
    assert ppsd(*DATASET).status == 0
    before, after = (
        datasets.load_dataset(str(tmp_path / folder), split="train", cache_dir=str(tmp_path / "cache"))
        for folder in ("in", "out")
    )
    assert after.features == before.features
    assert [(row["text"], row["image"].size) for row in after] == [("a.jpg", (48, 64)), ("b.png", (64, 48))]
    assert changed() == {"a.jpg"}


@pytest.mark.parametrize("writer", ["pyarrow", "duckdb", "polars"])
def test_a_folder_of_parquet_files(ppsd, writer):
    import duckdb
    import pandas as pd
    import polars as pl
    import pyarrow as pa
    import pyarrow.parquet as pq

    Path("in").mkdir()
    for part in range(2):
        table = pa.table({"id": pa.array([part], pa.uint32()), "image": [jpeg(20 + part)], "tags": [["a", "b"]]})
        name = f"in/{part}.parquet"
        if writer == "pyarrow":
            pq.write_table(table, name)
        elif writer == "duckdb":
            duckdb.from_arrow(table).write_parquet(name)
        else:
            pl.from_arrow(table).write_parquet(name)
    assert ppsd("restore", "in", "-o", "out", "--containers", *QUICK).status == 0
    loaders = (
        pq.read_table,
        lambda folder: pa.table(pd.read_parquet(folder)),
        lambda folder: pl.read_parquet(folder).to_arrow(),
        lambda folder: pa.table(duckdb.sql(f"SELECT * FROM read_parquet('{folder}/*') ORDER BY id")),
    )
    for load in loaders:
        before, after = load("in"), load("out")
        assert after.schema.equals(before.schema)
        assert after.drop_columns("image").equals(before.drop_columns("image"))
        for old, new in zip(before["image"].to_pylist(), after["image"].to_pylist(), strict=True):
            assert (new != old, Image.open(io.BytesIO(new)).size) == (True, (64, 48))
    assert json.loads(ppsd("status", "out", "--json").out)["counts"]["restored"] == 2


def hadoop_crc(data):
    return b"crc\0\0\0\2\0" + b"".join(zlib.crc32(data[at : at + 512]).to_bytes(4) for at in range(0, len(data), 512))


def test_a_parquet_folders_summary_and_checksums_are_rebuilt(ppsd):
    import pyarrow as pa
    import pyarrow.dataset
    import pyarrow.parquet as pq

    table, footers = pa.table({"year": [1, 2], "image": [jpeg(), jpeg(30)]}), []
    pq.write_to_dataset(table, "in", partition_cols=["year"], metadata_collector=footers)
    pq.write_metadata(table.drop_columns("year").schema, "in/_common_metadata")
    pq.write_metadata(table.drop_columns("year").schema, "in/_metadata", metadata_collector=footers)
    summed = [Path(name) for name in contents(Path("in"))]
    write(
        {Path("in", each.with_name(f".{each.name}.crc")): hadoop_crc(Path("in", each).read_bytes()) for each in summed}
    )
    finished = ppsd(*DATASET, "--containers")
    assert finished.status == 0, finished.err
    by_summary = pyarrow.dataset.parquet_dataset("out/_metadata", partitioning="hive").to_table().sort_by("year")
    assert by_summary["image"] == pq.read_table("out")["image"]
    assert by_summary["image"] != table["image"]
    for each in summed:
        assert Path("out", each.with_name(f".{each.name}.crc")).read_bytes() == hadoop_crc(
            Path("out", each).read_bytes()
        )


@pytest.fixture
def shards(ppsd):
    """Two shards, with DALI's indexes, a wids list and checksums."""
    files, listed = {f"s{number}.tar": shard(2 * number) for number in range(2)}, []
    for name, data in list(files.items()):
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            fields = [f"{each.name[2:]} {each.offset_data} {each.size} {each.name}" for each in archive]
        files[name.replace(".tar", ".idx")] = f"v1.2 2\n{fields[0]} {fields[1]}\n{fields[2]} {fields[3]}\n".encode()
        listed.append({"url": name, "nsamples": 2, "filesize": len(data), "md5sum": hashlib.md5(data).hexdigest()})
    files["index.json"] = json.dumps(
        {"__kind__": "wids-shard-index-v1", "wids_version": 1, "shardlist": listed}
    ).encode()
    files["SHA256SUMS"] = "".join(
        f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in files.items()
    ).encode()
    write({f"in/{name}": data for name, data in files.items()})


def assert_indexes_hold():
    import webdataset

    samples = list(webdataset.WebDataset("out/s{0..1}.tar", shardshuffle=False))
    assert [(each["__key__"], each["cls"]) for each in samples] == [(str(n), str(n).encode()) for n in range(4)]
    by_offsets = []
    for entry in json.loads(Path("out/index.json").read_text())["shardlist"]:
        data = Path("out", entry["url"]).read_bytes()
        assert (entry["filesize"], entry["md5sum"]) == (len(data), hashlib.md5(data).hexdigest())
        for line in Path("out", entry["url"]).with_suffix(".idx").read_text().splitlines()[1:]:
            offset, size = map(int, line.split()[5:7])
            by_offsets.append(data[offset : offset + size])
    assert by_offsets == [each["jpg"] for each in samples]
    subprocess.run([program("sha256sum"), "--check", "--strict", "--quiet", "SHA256SUMS"], cwd="out", check=True)


def test_indexed_shards(ppsd, shards):
    finished = ppsd(*DATASET, "--containers")
    assert finished.status == 0, finished.err
    assert changed() == visible("in") == visible("out")
    assert_indexes_hold()
    assert counts(ppsd(*DATASET, "--containers", "--json")) == {"already_done": 6}
    assert ppsd(*DATASET, "--containers", "--update", "--quality", 60).status == 0
    assert_indexes_hold()


def test_wids_reads_restored_shards(ppsd, shards, tmp_path):
    wids = pytest.importorskip("wids")
    assert ppsd(*DATASET, "--containers").status == 0
    dataset = wids.ShardListDataset(str(tmp_path / "out/index.json"), cache_dir=str(tmp_path / "cache"))
    assert [(dataset[n][".cls"], dataset[n][".jpg"].size) for n in range(len(dataset))] == [
        (n, (64, 48)) for n in range(4)
    ]


def test_an_index_that_cannot_be_rebuilt_is_left_out_and_named(ppsd, shards):
    ids = b"0123456789abcdef0123456789abcdef  s0.tar\n"
    write({"in/s0.tar.idx": bytes(16), "in/ids.txt": ids, "in/train.idx": b"0\t0\n", "in/train.rec": b"\n#\xd7\xce"})
    Path("in/s1.tar").write_bytes(b"no tar")
    finished = ppsd(*DATASET, "--containers")
    left_out = visible("in") - visible("out")
    assert left_out >= {"s0.tar.idx", "s1.idx"}
    for name in left_out - {"s1.tar"}:
        assert f"in/{name}: skipped: this index would be stale" in finished.err
    assert not changed() & {"ids.txt", "train.idx"}


def test_indexes_are_copied_with_files_that_stay_as_they_are(ppsd, shards):
    assert ppsd(*DATASET).status == 0
    assert not changed()


@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta"), (".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_tables_with_a_log_are_refused_before_any_work(ppsd, log, kind):
    write({f"in/table/{log}": b"{}", "in/table/data/0.parquet": b"PAR1", "in/a.jpg": jpeg()})
    ppsd(*DATASET, "--containers").assert_refused("in/table:", kind)
    assert not Path("out").exists()
    assert ppsd(*DATASET, "--containers", "--exclude", "table").status == 0


@pytest.mark.parametrize(
    ("flags", "restored"),
    [
        ((), {"a.jpg", "raw/b.JPG"}),
        (("--exclude", "*/raw/*"), {"a.jpg"}),
        (("--exclude", "in/raw"), {"a.jpg"}),
        (("--include", "*.jpg", "--exclude", "a.*"), {"raw/b.JPG"}),
        (("--include", "frames"), {"frames/c.png"}),
        (("--codec", "jpeg:quality=20", "--exclude", "*.jpg"), {"frames/c.png", "masks/c.png"}),
    ],
)
def test_patterns_choose_what_is_restored_and_the_rest_is_copied(ppsd, flags, restored):
    write(
        {"in/a.jpg": jpeg(), "in/raw/b.JPG": jpeg(), "in/frames/c.png": once_a_jpeg(), "in/masks/c.png": once_a_jpeg()}
    )
    assert ppsd(*DATASET, *flags).status == 0
    assert (changed(), visible("out")) == (restored, visible("in"))
    surveyed = ppsd("survey", "in", "--copy-others", *QUICK, *flags, "--json")
    assert json.loads(surveyed.out)["to_restore"] == len(restored)


def test_what_is_left_out_is_skipped_where_nothing_is_copied(ppsd):
    write({"in/a.jpg": jpeg(), "in/b.jpg": jpeg()})
    assert counts(ppsd("restore", "in", "-o", "out", *QUICK, "--exclude", "b.jpg", "--json")) == {
        "restored": 1,
        "skipped": 1,
    }


@pytest.mark.parametrize("narrower", [("--exclude", "a.png"), ()])
def test_a_restored_mask_is_not_called_done_and_an_update_puts_it_back(ppsd, narrower):
    write({"in/a.png": once_a_jpeg()})
    assert counts(ppsd(*DATASET, "--include", "*.png", "--json")) == {"restored": 1}
    assert "use --update" in ppsd(*DATASET, *narrower).err
    assert (ppsd(*DATASET, *narrower, "--update").status, changed()) == (0, set())


def test_another_format_renames_photos_with_one_message_and_leaves_data(ppsd):
    write({"in/a.jpg": jpeg(), "in/b.jpg": jpeg(), "in/depth.tif": once_a_jpeg("TIFF")})
    assert ppsd(*DATASET, "--format", "png").err.count("names change") == 1
    assert (visible("out"), changed()) == ({"a.png", "b.png", "depth.tif"}, {"a.jpg", "b.jpg"})


def test_an_upright_jpeg_is_not_taken_for_one_on_the_stored_grid(ppsd):
    write({"in/a.jpg": jpeg(orientation=6)})
    assert ppsd("restore", "in", "-o", "out", *QUICK, "--format", "jpeg").status == 0
    assert ppsd(*DATASET).status == 1
    assert (ppsd(*DATASET, "--update").status, Image.open("out/a.jpg").size) == (0, (64, 48))


@pytest.mark.parametrize("flags", [(), ("--quality", 90)])
def test_the_same_format_keeps_the_bytes_of_what_cannot_be_written(ppsd, flags):
    views = encoded(photo(48, 64), "MPO", quality=20, save_all=True, append_images=[Image.fromarray(photo(48, 64))])
    write({"in/a.bmp": once_a_jpeg("BMP"), "in/b.png": once_a_jpeg("BMP"), "in/c.jpg": views})
    write({"in/d.svs": encoded(photo(48, 64), "TIFF", compression="jpeg", quality=20)})
    finished = ppsd("restore", "in", "-o", "out", "--format", "same", *QUICK, *flags)
    assert (finished.status, contents(Path("out"))) == (0, contents(Path("in")))
    notes = re.findall(r"copied as it is.*?(?:and (\d+) more files? like it\))?$", finished.err, re.MULTILINE)
    assert sum(1 + int(others or 0) for others in notes) == 4


def test_an_unreadable_image_keeps_its_place_and_fails_every_time(ppsd):
    write({"in/a.jpg": jpeg()[:300]})
    for _ in range(2):
        finished = ppsd(*DATASET)
        assert (finished.status, "copied as it is" in finished.err, changed()) == (1, True, set())


@pytest.mark.parametrize("workers", [1, 2])
def test_a_refused_container_keeps_its_place_and_is_told_of(ppsd, workers):
    with zipfile.ZipFile(signed := io.BytesIO(), "w") as archive:
        archive.writestr("a.jpg", jpeg())
        archive.writestr("META-INF/A.RSA", b"<SignedInfo/>")
    write({"in/signed.zip": signed.getvalue(), "in/cut.tar": shard(0)[:1800], "in/b.jpg": jpeg()})
    for _ in range(2):
        finished = ppsd(*DATASET, "--containers", "--workers", workers)
        told = {line.split(": ")[1] for line in finished.err.splitlines() if line.endswith("it is copied as it is")}
        assert (finished.status, told, changed()) == (1, {"in/signed.zip", "in/cut.tar"}, {"b.jpg"})


def test_stores_empty_folders_and_modes_are_copied(ppsd):
    import zarr

    zarr.create_array("in/depth.zarr", data=photo(48, 64)[..., 0])
    write({"in/private/run.sh": b"#!/bin/sh\n"})
    Path("in/empty").mkdir()
    for name in ("in", "in/private", "in/private/run.sh"):
        Path(name).chmod(0o700)
    assert (ppsd(*DATASET).status, changed(), Path("out/empty").is_dir()) == (0, set(), True)
    assert {Path(name).stat().st_mode & 0o777 for name in ("out", "out/private", "out/private/run.sh")} == {0o700}


def test_linked_folders_are_followed_unless_they_loop(ppsd):
    write({"elsewhere/a.jpg": jpeg(), "in/a.txt": b"a cat"})
    for link, target in (("in/images", "elsewhere"), ("elsewhere/back", "in"), ("in/results", "out")):
        Path(link).symlink_to(Path(target).absolute())
    Path("out").mkdir()
    finished = ppsd(*DATASET)
    assert (finished.status, visible("out")) == (0, {"a.txt", "images/a.jpg"})
    assert "in/images/back: skipped" in finished.err


def test_files_that_a_shell_names_are_a_dataset_too(ppsd, shards):
    assert ppsd("restore", *Path("in").iterdir(), *DATASET[2:]).status == 0
    assert_indexes_hold()


def test_the_summary_tells_how_much_the_data_grew(ppsd):
    write({"in/a.jpg": jpeg(), "in/a.txt": b"a cat"})
    told = json.loads(ppsd(*DATASET, "--json").out)["summary"]["bytes"]
    assert [told["before"], told["after"]] == [sum(map(len, contents(Path(each)).values())) for each in ("in", "out")]


def test_a_visible_record_is_taken_up_and_hidden(ppsd):
    write({"in/a.jpg": jpeg(), "in/a.txt": b"a cat"})
    assert ppsd(*DATASET, "--record", "out/ppsd-run.jsonl").status == 0
    Path("in/a.txt").write_text("a dog")
    assert counts(ppsd(*DATASET, "--update", "--json")) == {"already_done": 1, "copied": 1}
    assert {each.name for each in Path("out").iterdir()} == {"a.jpg", "a.txt", ".ppsd-run.jsonl"}
