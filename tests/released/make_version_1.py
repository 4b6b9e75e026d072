"""Writes version-1.zip. Run it with commit d6d78a5 on PYTHONPATH, from outside this checkout."""

import contextlib
import os
import pkgutil
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import tifffile
from PIL import Image
from skimage import data


def ppsd(*arguments):
    from ppsd_dask.cli import main

    with (
        mock.patch.object(sys, "argv", ["ppsd", "restore", *arguments, "--workers", "1"]),
        contextlib.suppress(SystemExit),
    ):
        main()


def interrupted(target, calls):
    """The function runs that many times, and then Ctrl-C comes."""
    real, counter = pkgutil.resolve_name(target), iter(range(calls))

    def limited(*arguments):
        if next(counter, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    return mock.patch(target, limited)


if __name__ == "__main__":
    archive, photo = Path(__file__).resolve().with_name("version-1"), data.astronaut()[60:156, 180:276]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("in").mkdir()
        Image.fromarray(photo[:32, :40]).save("in/a.jpg", quality=20)
        Image.fromarray(photo[32:48, :16, 1]).save("in/b.jpg", quality=15)
        tifffile.imwrite("slide.tif", photo, tile=(32, 32), compression="jpeg", compressionargs={"level": 30})
        ppsd("in", "-o", "out")
        ppsd("slide.tif", "-o", "done.zarr", "--tile", "32")
        ppsd("in/b.jpg", "-o", "paper.png", "--method", "paper", "--iterations", "2")
        for name in ("unfinished.zarr", "unfinished.tif"):
            with interrupted("ppsd_dask.engine.ome_zarr._write_box", 4):
                ppsd("slide.tif", "-o", name, "--tile", "32")
        with interrupted("ppsd_dask.engine.jacobian_graph.probe_columns", 8 + 3):
            ppsd("in/b.jpg", "-o", "resumed.png", "--method", "paper", "--iterations", "2", "--scratch", "scratch")
        record = Path("out/ppsd-run.jsonl")
        record.write_text(record.read_text().replace(os.path.realpath(folder), "/data"))
        shutil.copytree(Path(os.environ["PYTHONPATH"], "cluster"), "cluster", ignore=shutil.ignore_patterns("*.s*"))
        shutil.make_archive(str(archive), "zip")
