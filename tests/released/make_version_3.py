"""Writes version-3.zip. Run it with commit a2e0d31 and this folder on PYTHONPATH, from outside this checkout."""

import contextlib
import io
import json
import os
import shutil
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tifffile
from make_version_1 import interrupted, ppsd
from PIL import Image
from skimage import data

TYPES = ("png", "tif", "ome.tif", "jpg", "webp", "avif", "heic", "jp2", "jxl")
CLASSIC = "--method", "classic"


def write_own_weights(folder):
    """Networks of a block or two, whose random weights change a picture a little."""
    from ppsd_dask.denoisers.weights import SHIPPED, Weights, _shapes, read_weights, write_weights

    folder.mkdir()
    for kind, scales in {"jpeg": (1,), "blind": (1,), "detector": (2, 4)}.items():
        random, shapes = np.random.default_rng(0), _shapes(kind, len(scales), 16)
        arrays = {name: (random.integers(-1, 2, shape) / 32).astype(np.float16) for name, shape in shapes.items()}
        thresholds = read_weights(SHIPPED / f"{kind}.npz").thresholds
        write_weights(folder / f"{kind}.npz", Weights(kind, scales, arrays, 0.0, thresholds=thresholds))


def write_containers(photo):
    members = {}
    for number in range(3):
        Image.fromarray(photo[32 * number :][:32, :32]).save(stream := io.BytesIO(), "JPEG", quality=15)
        members[f"{number}.jpg"] = stream.getvalue()
    Path("sets").mkdir()
    for name, mode in (("a.tar", "w"), ("b.tar.gz", "w:gz")):
        with tarfile.open(f"sets/{name}", mode) as tar:
            for member, content in members.items():
                (info := tarfile.TarInfo(member)).size = len(content)
                tar.addfile(info, io.BytesIO(content))
    with zipfile.ZipFile("sets/c.zip", "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    pq.write_table(pa.table({"image": list(members.values())}), "sets/d.parquet")
    Image.fromarray(photo[:32, :32]).save("sets/e.pdf", quality=15)


def survey(table):
    from ppsd_dask.cli import main

    arguments = ["ppsd", "survey", "in", "-o", table, "--workers", "1", *CLASSIC]
    with mock.patch.object(sys, "argv", arguments), contextlib.suppress(SystemExit):
        main()


def as_if_killed():
    """The lock and the heartbeat stay as they were last written."""
    from ppsd_dask.datasets.records.watch import Watch
    from ppsd_dask.storage.locks import Lock

    return mock.patch.object(Lock, "close", lambda lock: lock._heart.stop()), mock.patch.object(Watch, "end")


def hide_the_machine(folder):
    for text in (*Path().glob("*/ppsd-run.jsonl"), Path("report.html"), Path("survey.csv")):
        text.write_bytes(text.read_bytes().replace(folder.encode(), b"/data"))
    table = pq.read_table("survey.parquet")
    rows = json.loads(json.dumps(table.to_pylist()).replace(folder, "/data"))
    pq.write_table(pa.Table.from_pylist(rows, table.schema), "survey.parquet")
    for beat in Path("killed").glob(".*.partial"):
        beat.write_text(json.dumps(json.loads(beat.read_text()) | {"host": "node1", "machine": "node1"}))
    assert not [each for each in Path().rglob("*") if each.is_file() and folder.encode() in each.read_bytes()]


if __name__ == "__main__":
    archive, photo = Path(__file__).resolve().with_name("version-3"), data.astronaut()[60:156, 180:276]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("in").mkdir()
        Image.fromarray(photo[:32, :40]).save("in/a.jpg", quality=20)
        Image.fromarray(photo[32:48, :16, 1]).save("in/b.jpg", quality=15)
        Image.fromarray(photo[:16, :16]).save("in/c.png")
        Image.fromarray(photo[:32, :40]).save("in/d.webp", quality=20)
        Path("in/labels.txt").write_text("a 1\nb 2\n")
        tifffile.imwrite("slide.tif", photo, tile=(32, 32), compression="jpeg", compressionargs={"level": 30})
        write_own_weights(Path("own"))
        write_containers(photo)
        ppsd("in", "-o", "out", "--report", "report.html")
        ppsd("in", "-o", "same", "--format", "same", "--copy-others")
        ppsd("in", "-o", "classic", *CLASSIC)
        for suffix in TYPES:
            ppsd("in/a.jpg", "-o", f"types/a.{suffix}")
        Image.fromarray(photo[:64, :64]).save("bare.j2k", irreversible=True, quality_layers=[30])
        ppsd("bare.j2k", "--format", "same")
        ppsd("in/a.jpg", "-o", "own.png", "--weights", "own")
        ppsd("sets", "-o", "sets-out", "--containers")
        ppsd("slide.tif", "-o", "done.zarr", "--tile", "32")
        ppsd("slide.tif", "-o", "done-classic.tif", "--tile", "32", *CLASSIC)
        ppsd("in/b.jpg", "-o", "paper.png", "--method", "paper", "--iterations", "2")
        survey("survey.csv")
        survey("survey.parquet")
        for name, method in (("unfinished.zarr", "auto"), ("unfinished.tif", "classic")):
            with interrupted("ppsd_dask.engine.pyramid.Pyramid._write", 4):
                ppsd("slide.tif", "-o", name, "--tile", "32", "--method", method)
        with interrupted("ppsd_dask.datasets.members.steps._restored", 2):
            ppsd("sets/a.tar", "-o", "unfinished.tar", *CLASSIC)
        lock, watch = as_if_killed()
        with lock, watch, interrupted("ppsd_dask.engine.pyramid.Pyramid._write", 4):
            ppsd("slide.tif", "in/a.jpg", "-o", "killed", "--tile", "32", "--format", "tiff", *CLASSIC)
        with interrupted("ppsd_dask.engine.paper.jacobian_graph.probe_columns", 8 + 3):
            ppsd("in/b.jpg", "-o", "resumed.png", "--method", "paper", "--iterations", "2", "--scratch", "scratch")
        hide_the_machine(os.path.realpath(folder))
        checkout = Path(os.environ["PYTHONPATH"].split(os.pathsep)[0])
        shutil.copytree(checkout / "cluster", "cluster", ignore=shutil.ignore_patterns("*.s*"))
        shutil.make_archive(str(archive), "zip")
