"""Writes version-2.zip. Run it with commit 0f0b913 and this folder on PYTHONPATH, from outside this checkout."""

import json
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from make_version_1 import interrupted, ppsd
from PIL import Image
from skimage import data


def write_own_weights(path):
    """A network of one block, whose random weights change a picture a little."""
    from ppsd_dask.denoisers.weights import Weights, _shapes, write_weights

    random = np.random.default_rng(0)
    arrays = {name: random.normal(0, 0.03, shape).astype(np.float16) for name, shape in _shapes("jpeg", 1, 16).items()}
    write_weights(path, Weights("jpeg", (1,), arrays, 0.0))


def as_if_killed():
    """The lock and the heartbeat stay as they were last written."""
    from ppsd_dask.datasets.watch import Watch
    from ppsd_dask.storage.locks import Lock

    return mock.patch.object(Lock, "close", lambda lock: lock._heart.stop()), mock.patch.object(Watch, "end")


if __name__ == "__main__":
    archive, photo = Path(__file__).resolve().with_name("version-2"), data.astronaut()[60:156, 180:276]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("in").mkdir()
        Image.fromarray(photo[:32, :40]).save("in/a.jpg", quality=20)
        Image.fromarray(photo[32:48, :16, 1]).save("in/b.jpg", quality=15)
        Image.fromarray(photo[:16, :16]).save("in/c.png")
        Image.fromarray(photo[:32, :40]).save("in/d.webp", quality=20)
        tifffile.imwrite("slide.tif", photo, tile=(32, 32), compression="jpeg", compressionargs={"level": 30})
        write_own_weights(Path("own.npz"))
        ppsd("in", "-o", "out", "--report", "report.html")
        ppsd("in", "-o", "same", "--format", "same")
        ppsd("in", "-o", "classic", "--method", "classic")
        ppsd("in/a.jpg", "-o", "own.png", "--weights", "own.npz")
        ppsd("slide.tif", "-o", "done.zarr", "--tile", "32")
        ppsd("slide.tif", "-o", "done-classic.tif", "--tile", "32", "--method", "classic")
        ppsd("in/b.jpg", "-o", "paper.png", "--method", "paper", "--iterations", "2")
        for name, method in (("unfinished.zarr", "auto"), ("unfinished.tif", "classic")):
            with interrupted("ppsd_dask.engine.pyramid.Pyramid._write", 4):
                ppsd("slide.tif", "-o", name, "--tile", "32", "--method", method)
        lock, watch = as_if_killed()
        with lock, watch, interrupted("ppsd_dask.engine.pyramid.Pyramid._write", 4):
            ppsd("slide.tif", "in/a.jpg", "-o", "killed", "--tile", "32", "--format", "tiff", "--method", "classic")
        with interrupted("ppsd_dask.engine.paper.jacobian_graph.probe_columns", 8 + 3):
            ppsd("in/b.jpg", "-o", "resumed.png", "--method", "paper", "--iterations", "2", "--scratch", "scratch")
        for record in Path().glob("*/ppsd-run.jsonl"):
            record.write_text(record.read_text().replace(os.path.realpath(folder), "/data"))
        Path("report.html").write_text(Path("report.html").read_text().replace(os.path.realpath(folder), "/data"))
        for beat in Path("killed").glob(".*.partial"):
            beat.write_text(json.dumps(json.loads(beat.read_text()) | {"host": "node1", "machine": "node1"}))
        checkout = Path(os.environ["PYTHONPATH"].split(os.pathsep)[0])
        shutil.copytree(checkout / "cluster", "cluster", ignore=shutil.ignore_patterns("*.s*"))
        shutil.make_archive(str(archive), "zip")
