"""Strong and weak scaling of tiles, datasets and the HEVC Jacobian, and a projection to many workers.

Workers are started and warmed before the clock runs. Writes scaling.json and scaling.png.
"""

import argparse
import dataclasses
import json
import math
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ppsd_dask as ppsd
from ppsd_dask.cli.process import tune_process
from ppsd_dask.clusters.cluster_file import ClusterFile, read_cluster_file
from ppsd_dask.clusters.runner import no_progress
from ppsd_dask.clusters.start import distributed_runner
from ppsd_dask.codecs import parse_codec
from ppsd_dask.datasets.batch import restore_files
from ppsd_dask.datasets.inputs import Plan
from ppsd_dask.engine.settings import Settings
from ppsd_dask.evaluation.trial import run_trial
from ppsd_dask.solver.options import Options

from ..datasets import mosaic, write_photos, write_slide
from ..markdown import print_table
from ..pictures import saved

REPEATS = 2  # the quickest counts, since other users of a machine only ever add time
PROJECTED_WORKERS = (16, 64, 256, 1024)


def _restore(source: Path, output: Path, settings: Settings, runner) -> None:
    def check(outcome) -> None:
        if outcome.status != "restored":
            raise SystemExit(outcome.messages)

    restore_files(Plan([str(source)], str(output), None), settings, True, runner, check, no_progress)


def tiles(folder: Path, size: int):
    slide = write_slide(folder / "slide.tif", 4096, 4096 * size)
    return partial(_restore, slide, folder / "slide.zarr", Settings(options=Options("low")))


def dataset(folder: Path, size: int):
    return partial(_restore, write_photos(folder / "photos", 128 * size, 256), folder / "restored", Settings())


def jacobian(folder: Path, size: int):
    """One iteration with 64x64 blocks, and one step in the step set."""
    settings = Settings("paper", paper=ppsd.PaperSettings(iterations=1, steps=(0.3,)), scratch=str(folder))
    return partial(run_trial, "", mosaic(64, 64 * size)[..., 1], parse_codec("hevc:qp=34,preset=ultrafast"), settings)


# For the projection: a large job as a multiple of size 1, its tasks, and the bytes that it writes.
LARGE_JOBS = {
    tiles: ("10-gigapixel slide", 1e10 / 4096**2, 1e10 / 1024**2 * 4 / 3, 1e10 * 3),
    dataset: ("a million 256x256 JPEGs", 1e6 / 128, 1e6 / 16, 1e6 * 1e5),
    jacobian: ("one HEVC iteration on 512x512", 64 * 5, 2048 + 64, 2 * 64 * 2**26),
}


def _warm_up() -> None:
    import scipy.linalg  # noqa: F401
    import tifffile  # noqa: F401
    import zarr  # noqa: F401

    picture = mosaic(64, 64)
    ppsd.restore(saved(picture, "JPEG", quality=40), workers=1)
    ppsd.denoise(parse_codec("hevc:qp=34")(np.float32([picture[..., 1]]))[0], 5)


def _seconds(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def _write_rate(folder: Path) -> float:
    data = os.urandom(2**28)
    with (folder / "trial").open("wb", buffering=0) as file:
        return len(data) / _seconds(lambda: (file.write(data), os.fsync(file.fileno())))


def measure(config: ClusterFile, workers: int, sizes: set[int], root: Path) -> dict:
    config = dataclasses.replace(config, workers=workers, jobs=(math.ceil(workers / config.cores),) * 2)
    with distributed_runner(config, "the cluster") as runner:
        while sum(runner.client.nthreads().values()) < workers:
            runner.run([(time.sleep, 1)] * workers, lambda _: None)
        runner.client.run(_warm_up)
        found = {"task_overhead": _seconds(lambda: runner.run([(abs, 0)] * 500, lambda _: None)) / 500}
        for workload in LARGE_JOBS:
            for size in sizes:
                with tempfile.TemporaryDirectory(dir=root) as folder:
                    job = partial(workload(Path(folder), size), runner)
                    found[f"{workload.__name__} {size}"] = min(_seconds(job) for _ in range(REPEATS))
    return found


def project(work: float, tasks: float, stored: float, overhead: float, rate: float) -> dict[int, tuple[float, str]]:
    """The slowest of three limits: computing, handing out tasks, and storage as fast as the measured one."""
    limits = {"scheduler": tasks * overhead, "storage": stored / rate}
    return {
        count: max(
            (seconds, name) for name, seconds in {"cores": work / tasks * math.ceil(tasks / count), **limits}.items()
        )
        for count in PROJECTED_WORKERS
    }


def plot(results: dict, counts: list[int], path: Path) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    strong, weak = figure.subplots(1, 2)
    for name, times in results.items():
        strong.plot(counts, times["strong"][0] / np.array(times["strong"]), "o-", label=name)
        weak.plot(counts, times["weak"][0] / np.array(times["weak"]), "o-")
    strong.plot(counts, np.divide(counts, counts[0]), "k:", label="ideal")
    strong.set(title="Strong scaling", xlabel="workers", ylabel="speed-up", xticks=counts)
    weak.set(title="Weak scaling", xlabel="workers", ylabel="efficiency", ylim=(0, 1.3), xticks=counts)
    strong.legend()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], help="multiples of a SLURM job's cores")
    parser.add_argument("--cluster", help="a cluster file, whose size is overridden; by default local processes")
    parser.add_argument(
        "--output", type=Path, default=Path("out/scaling"), help="also holds the data, so all nodes must see it"
    )
    given = parser.parse_args()
    tune_process()
    given.output.mkdir(parents=True, exist_ok=True)
    config, counts = (
        read_cluster_file(given.cluster) if given.cluster else ClusterFile("local"),
        sorted(given.workers),
    )
    _warm_up()
    runs = [measure(config, count, {count, counts[-1]}, given.output.absolute()) for count in counts]
    with tempfile.TemporaryDirectory(dir=given.output) as folder:
        costs = {"task_overhead": runs[-1]["task_overhead"], "write_rate": _write_rate(Path(folder))}
    results = {}
    for workload, (_, multiple, tasks, stored) in LARGE_JOBS.items():
        name = workload.__name__
        strong = [run[f"{name} {counts[-1]}"] for run in runs]
        weak = [run[f"{name} {count}"] for run, count in zip(runs, counts, strict=True)]
        work = strong[0] * counts[0] / counts[-1] * multiple
        results[name] = {"strong": strong, "weak": weak, "projected": project(work, tasks, stored, *costs.values())}
    (given.output / "scaling.json").write_text(json.dumps({"workers": counts, **costs, **results}, indent=1))
    plot(results, counts, given.output / "scaling.png")
    rows = [
        [name, *each["strong"], each["strong"][0] / each["strong"][-1], each["weak"][0] / each["weak"][-1]]
        for name, each in results.items()
    ]
    print_table(["measured", *(f"seconds on {count}" for count in counts), "speed-up", "weak efficiency"], rows)
    print(
        f"{costs['task_overhead'] * 1e3:.1f} ms per task in the scheduler; "
        f"storage writes {costs['write_rate'] / 1e6:.0f} MB/s.\n"
    )
    rows = [
        [job[0], *(f"{seconds:.0f} s ({limit})" for seconds, limit in each["projected"].values())]
        for job, each in zip(LARGE_JOBS.values(), results.values(), strict=True)
    ]
    print_table(["projected", *PROJECTED_WORKERS], rows)


if __name__ == "__main__":
    main()
