"""Real workers: how much faster tiles, datasets and the HEVC Jacobian run on more of them.

Workers are started and warmed before the clock runs.
"""

import argparse
import dataclasses
import math
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.cli.process import tune_process
from ppsd_dask.clusters.cluster_file import ClusterFile, read_cluster_file
from ppsd_dask.clusters.start import distributed_runner
from ppsd_dask.clusters.tasks import Task
from ppsd_dask.codecs import parse_codec

from ..datasets import mosaic, write_photos, write_slide
from ..markdown import print_table
from ..pictures import saved
from .measure import wall_seconds

HEVC = "hevc:qp=34,preset=ultrafast"


def _restore(source: Path, output: Path, client) -> None:
    if failed := ppsd.restore_files(source, output, overwrite=True, client=client).failed:
        raise SystemExit(str(failed))


def tiles(folder: Path):
    return partial(_restore, write_slide(folder / "slide.tif", 4096, 4096), folder / "slide.zarr")


def dataset(folder: Path):
    return partial(_restore, write_photos(folder / "photos", 160, 256), folder / "restored")


def jacobian(folder: Path):
    """One iteration with 64x64 blocks, and one step in the step set."""
    decoded, paper = (
        parse_codec(HEVC)(np.float32([mosaic(64, 128)[..., 1]]))[0],
        ppsd.PaperSettings(iterations=1, steps=(0.3,)),
    )
    return lambda client: ppsd.restore(decoded, codec=HEVC, method="paper", paper=paper, scratch=folder, client=client)


def _warm_up() -> None:
    import scipy.linalg  # noqa: F401

    picture = mosaic(64, 64)
    with tempfile.TemporaryDirectory() as folder:
        ppsd.restore(saved(picture, "JPEG", quality=40), workers=1).save(f"{folder}/a.zarr")
    ppsd.denoise(parse_codec(HEVC)(np.float32([picture[..., 1]]))[0], 5)


def measure(config: ClusterFile, workers: int, root: Path) -> list[float]:
    config, seconds = dataclasses.replace(config, workers=workers, jobs=(math.ceil(workers / config.cores),) * 2), []
    with distributed_runner(config, "the cluster") as runner:
        while sum(runner.client.nthreads().values()) < workers:
            runner.run([Task(time.sleep, (1,))] * workers)
        runner.client.run(_warm_up)
        for workload in (tiles, dataset, jacobian):
            with tempfile.TemporaryDirectory(dir=root) as folder:
                seconds.append(wall_seconds(workload(Path(folder)), runner.client))
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], help="multiples of a SLURM job's cores")
    parser.add_argument("--cluster", help="a cluster file, whose size is overridden; by default local processes")
    parser.add_argument("--folder", type=Path, default=Path("out/scaling"), help="for the data; all nodes must see it")
    given = parser.parse_args()
    tune_process()
    given.folder.mkdir(parents=True, exist_ok=True)
    config, counts = read_cluster_file(given.cluster) if given.cluster else ClusterFile("local"), sorted(given.workers)
    _warm_up()
    runs = np.transpose([measure(config, count, given.folder.absolute()) for count in counts])
    rows = [
        [name, *each, each[0] / each[-1]] for name, each in zip(("tiles", "dataset", "jacobian"), runs, strict=True)
    ]
    print_table(["", *(f"seconds on {count}" for count in counts), "speed-up"], rows)


if __name__ == "__main__":
    main()
