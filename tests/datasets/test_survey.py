import csv
import io
import json
import math
import os
import shutil
import tarfile
import threading
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import tifffile

import ppsd_dask
from ppsd_dask.datasets import survey, survey_totals
from ppsd_dask.datasets.survey_totals import COLUMNS, Finding, Price, Totals
from tests.support import contents, grey, photo, write
from workflows.pictures import saved

QUICK = "--effort", "low", "--assume-quality", "none"
OPTIONS = {"effort": "low", "assume_quality": "none"}


def jpeg(quality, side=48):
    return saved(photo(side, side), "JPEG", quality=quality)


def rows_of(inputs, **options):
    return {Path(row["input"]).name: row for row in ppsd_dask.survey(inputs, **OPTIONS | options)}


def tar_of(members):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


@pytest.fixture
def dataset(ppsd):
    pictures = {"bad.jpg": jpeg(8), "fine.jpg": jpeg(80), "more/again.jpg": jpeg(8), "clean.png": saved(photo(), "PNG")}
    write({f"in/{name}": data for name, data in {**pictures, "cut.jpg": jpeg(50)[:700], "notes.txt": b"x"}.items()})


def test_a_row_for_each_picture(ppsd, dataset):
    before, finished = contents(Path()), ppsd("survey", "in", "-o", "s.csv", "--json", *QUICK)
    finished.assert_refused("cut.jpg", "cut off")
    assert contents(Path()).keys() - before.keys() == {"s.csv"}
    rows = list(csv.DictReader(io.StringIO(Path("s.csv").read_text())))
    assert [Path(each["input"]).name for each in rows] == ["bad.jpg", "clean.png", "cut.jpg", "fine.jpg", "again.jpg"]
    bad, clean, cut, fine, again = rows
    assert [each["action"] for each in rows] == ["restore", "unchanged", "failed", "restore", "restore"]
    assert float(bad["estimated_psnr"]) < float(fine["estimated_psnr"]) < float(clean["estimated_psnr"]) == 100
    assert (bad["width"], bad["bytes"], bad["quality"], bad["duplicate_of"]) == ("48", str(len(jpeg(8))), "8", "")
    assert again["duplicate_of"] == bad["input"]
    assert (cut["estimated_psnr"], cut["bytes"], cut["error"][:7]) == ("", "700", "cut off")
    totals, good = json.loads(finished.out), [bad, clean, fine, again]
    assert [totals[each] for each in ("pictures", "to_restore", "failed", "duplicates")] == [4, 3, 1, 1]
    assert totals["result_bytes"] == sum(int(each["result_bytes"]) for each in good)
    assert 3600 * totals["core_hours"] == pytest.approx(sum(float(each["seconds"]) for each in good), rel=1e-4)


def test_below_goes_by_the_same_estimate(ppsd, dataset):
    rows = rows_of("in")
    assert math.isnan(rows["cut.jpg"]["estimated_psnr"])
    level = rows["fine.jpg"]["estimated_psnr"]
    assert [name for name, row in rows.items() if row["estimated_psnr"] < level] == ["bad.jpg", "again.jpg"]
    for below, action, status in ((level, "unchanged", "unchanged"), (level + 0.01, "restore", "restored")):
        row = rows_of("in/fine.jpg", below=below)["fine.jpg"]
        summary = ppsd_dask.restore_files("in/fine.jpg", "out", below=below, update=True, **OPTIONS)
        assert (row["estimated_psnr"], row["action"], summary.counts[status]) == (level, action, 1)
    copied = rows_of("in/fine.jpg", below=level, format="same")["fine.jpg"]
    assert (copied["action"], copied["result_bytes"]) == ("copy", len(jpeg(80)))


def test_parquet_has_fixed_types_in_row_groups(ppsd, dataset, monkeypatch):
    monkeypatch.setattr(survey_totals, "_ROW_GROUP", 2)
    write({os.fsdecode(b"in/\xff.jpg"): jpeg(9)})
    for _ in range(2):
        assert "estimated PSNR" in ppsd("survey", "in", "-o", "s.parquet", *QUICK).out
    file = pq.ParquetFile("s.parquet")
    assert (file.metadata.num_row_groups, file.schema_arrow.names) == (3, list(COLUMNS))
    assert [str(file.schema_arrow.field(each).type) for each in ("member", "width")] == ["string", "int64"]
    assert file.read()["estimated_psnr"].null_count == 1


def test_only_an_earlier_table_is_replaced(ppsd):
    write({"a.jpg": jpeg(20), "mine.csv": b"x,y\n", "list.csv": b"a.jpg\n", "picture.csv": jpeg(20)})
    ppsd("survey", "a.jpg", "-o", "mine.csv").assert_refused("already exists")
    ppsd("survey", "--list", "list.csv", "-o", "list.csv", "--overwrite").assert_refused("is an input")
    Path("link.csv").symlink_to("picture.csv")
    ppsd("survey", "picture.csv", "-o", "link.csv", "--overwrite").assert_refused("is an input")
    ppsd("survey", "a.jpg", "-o", "s.txt").assert_refused(".csv or .parquet", status=2)
    ppsd("survey", "a.jpg", "--quality", 50).assert_refused("takes no --quality", status=2)
    assert Path("mine.csv").read_bytes() == b"x,y\n"
    assert [ppsd("survey", "a.jpg", "-o", "mine.csv", *QUICK, *more).status for more in (["--overwrite"], [])] == [0, 0]


def test_shards_are_those_of_restore(ppsd):
    write({f"in/{number % 2}/{number}.jpg": jpeg(20, 16) for number in range(8)})
    done = json.loads(ppsd("restore", "in", "-o", "out", "--shard", "1/3", "--json", *QUICK).out)["files"]
    assert 0 < len(done) < 8
    assert {each["input"] for each in rows_of("in", shard="1/3").values()} == {each["input"] for each in done}


@pytest.mark.parametrize("in_one_task", [False, True])
def test_members_get_rows(ppsd, monkeypatch, in_one_task):
    monkeypatch.setattr(survey, "_FED_BY_THE_DRIVER", 0 if in_one_task else 16)
    members = {"a/1.jpg": jpeg(10), "a/1.txt": b"cat" * 30_000, "2.jpg": b"no picture", "3.jpg": jpeg(10)}
    write({"in/s.tar": tar_of(members)})
    first, broken, third = rows_of("in", containers=True, workers=1).values()
    assert (first["input"], first["member"]) == (f"{Path('in/s.tar').absolute()}/a/1.jpg", "a/1.jpg")
    assert (broken["action"], third["duplicate_of"]) == ("failed", first["input"])
    assert "--containers takes them" in ppsd("survey", "in").err
    totals = json.loads(ppsd("inspect", "in/s.tar", "--json", *QUICK).out)
    ppsd("restore", "in/s.tar", "-o", "out.tar", *QUICK)
    assert totals["pictures"] == 2
    assert totals["result_bytes"] == pytest.approx(Path("out.tar").stat().st_size, rel=0.25)


def test_a_sample_is_stable_and_scaled(ppsd):
    files = {f"{number}.jpg": jpeg(10 + number, 16) for number in range(24)}
    write({f"in/{name}": data for name, data in files.items()})
    write({"in/s.tar": tar_of({f"m{name}": data for name, data in files.items()})})
    totals = json.loads(ppsd("survey", "in", "--containers", "--sample", 6, "--json", *QUICK).out)
    assert (totals["pictures"], totals["sampled"], totals["uncertainty"]["pictures"]) == (48, 6, 0)
    assert 0 < totals["uncertainty"]["result_bytes"] < totals["result_bytes"]
    write({f"in/{number}.txt": b"label" for number in range(48)})
    shutil.copytree("in", "moved")
    few = rows_of("in", sample=4, containers=True, workers=1)
    more = rows_of("moved", sample=10, containers=True, workers=2)
    assert (len(few), len(more)) == (4, 10)
    assert few.keys() < more.keys()
    assert {row["member"] is None for row in more.values()} == {True, False}


def finding(psnr, seconds, size):
    facts = {"width": 1, "height": 1, "planes": 1, "action": "restore", "seconds": seconds, "result_bytes": size}
    row = dict.fromkeys(COLUMNS) | facts | {"estimated_psnr": psnr}
    return Finding(None, row, if_chosen=Price(True, seconds, size), if_spared=Price(False, 0, 1))


def test_totals_by_known_answers():
    totals = Totals()
    totals.population, totals.draws = 8, 4
    for psnr, size in ((24.5, 10), (29.99, 20), (30.0, 30), (100.0, 60)):
        totals.add(finding(psnr, 3600, size), is_drawn=True)
    assert (totals["pictures"], totals["core_hours"], totals["result_bytes"]) == (8, 8, 240)
    assert totals.margin("result_bytes") == pytest.approx(3.182 * 8 * math.sqrt(0.5 * 1400 / 3 / 4), rel=1e-3)
    assert (totals.threshold(30), totals.threshold(None)) == ((30, 4, 4, 64), (None, 8, 8, 240))


def test_rows_are_lazy_and_clean_up(ppsd, monkeypatch):
    write({f"in/{number:03}.jpg": jpeg(20, 16) for number in range(100)})
    seen, threads, real = [], set(threading.enumerate()), survey.survey_job
    monkeypatch.setattr(survey, "survey_job", lambda *arguments: seen.append(1) or real(*arguments))
    rows = ppsd_dask.survey("in", workers=2, **OPTIONS)
    assert not seen
    assert next(rows)["input"].endswith("000.jpg")
    del rows
    assert len(seen) < 60
    assert set(threading.enumerate()) <= threads


def test_urls_and_pipes(ppsd):
    import fsspec

    fsspec.filesystem("memory").pipe("/surveyed/a.jpg", jpeg(15))
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=(jpeg(15),), daemon=True).start()
    rows = rows_of(["memory://surveyed", "pipe"])
    assert rows["pipe"]["duplicate_of"] == rows["a.jpg"]["input"] == "memory://surveyed/a.jpg"
    assert rows["pipe"]["estimated_psnr"] == rows["a.jpg"]["estimated_psnr"]


def test_inspect_is_one_row_and_counts_all_planes(ppsd):
    planes = np.stack([grey(64, 64)] * 6)
    for name, count in (("two.tif", 2), ("six.tif", 6)):
        tifffile.imwrite(name, planes[:count], compression="jpeg", compressionargs={"level": 20}, photometric=1)
    two, six = (ppsd_dask.inspect(name, **OPTIONS) for name in ("two.tif", "six.tif"))
    row = rows_of("six.tif", format="tiff")["six.tif"]
    assert (row["planes"], six["plan"]["tiles"], six["result_bytes"]) == (6, 6, 3 * two["result_bytes"])
    assert all(six[key] == row[key] for key in ("estimated_psnr", "result_bytes", "bytes", "action", "format"))
    first_only = ppsd_dask.inspect("six.tif", format="png", **OPTIONS)
    assert first_only["plan"]["tiles"] == 1
    assert "only the first of its 6" in first_only["messages"][0]


def test_inspect_prices_tiff_where_png_will_not_do(ppsd):
    tifffile.imwrite("slide.tif", photo(128, 128), tile=(16, 16), compression="jpeg", compressionargs={"level": 20})
    options = {"max_pixels": 10_000, "tile": 32}
    assert ppsd_dask.inspect("slide.tif", **OPTIONS, **options)["result_format"] == "TIFF"
    assert "TIFF and Zarr have no such limit" in rows_of("slide.tif", **options)["slide.tif"]["error"]


def test_the_report_keeps_names_as_text(ppsd):
    name = "<img src=x onerror=alert(1)>.jpg"
    write({f"in/{name}": jpeg(6), "in/fine.jpg": jpeg(70), "in/<b>.jpg": b"", "in/s.tar": tar_of({"m.jpg": jpeg(12)})})
    ppsd("survey", "in", f"in/{name}", "--containers", "--report", "r.html", *QUICK)
    page = Path("r.html").read_text()
    assert "<img src=x" not in page
    assert "<b>.jpg" not in page
    assert page.count('class="trial"') == 3
    assert page.index("onerror=alert(1)&gt;.jpg <small>") < page.index("m.jpg <small>") < page.index("fine.jpg <small>")
    assert "-o restored --effort low --assume-quality none --containers" in page
    assert "<td>--below" in page
