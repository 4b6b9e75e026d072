"""A real scheduler with up to 1,000 task slots on loopback, driven by ppsd's own code, with sleeps for the work.

Efficiency is the time slept, over slots times the time on the clock. Left out: the network, contention for storage,
and the scheduler's upkeep of many workers, since the slots are the threads of a few.
"""

import argparse
import json
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import ppsd_dask as ppsd
from ppsd_dask.cli import tune_process
from ppsd_dask.clusters.start import DASK_CONFIG

from ..datasets import write_slide
from ..markdown import print_table
from ..pictures import saved
from . import sleepers
from .measure import wall_seconds

_PROCESSES = 4


def _restore(inputs: Path, count: int, client: Client, **options) -> None:
    summary = ppsd.restore_files(inputs, inputs.with_name("out"), client=client, **options)
    if summary.counts["restored"] != count:
        raise SystemExit(f"{summary.counts} {list(summary.failed.items())[:3]}")


def photos(folder: Path, work: float, costs: dict):
    (folder / "in").mkdir()
    for number in range(count := round(work / costs["photo"])):
        (folder / "in" / f"{number:06}.jpg").touch()
    return partial(_restore, folder / "in", count)


def slides(folder: Path, work: float, costs: dict):
    (folder / "in").mkdir()
    for number in range(count := max(2, round(work / (1024 * costs["write_tile"])))):
        os.link(costs["slide"], folder / "in" / f"{number:03}.svs")
    return partial(_restore, folder / "in", count, format="zarr")


def jacobian(folder: Path, _work: float, _costs: dict):
    """One iteration of the paper's method on one HEVC image, whose three rounds nothing overlaps."""
    image, paper = sleepers.hevc_image(), ppsd.PaperSettings(iterations=1)
    return lambda client: ppsd.restore(
        image, codec=sleepers.HEVC, method="paper", paper=paper, scratch=folder, client=client
    )


def paper(folder: Path, _work: float, _costs: dict):
    """Four HEVC images by the paper's method, each for the six iterations that it usually takes."""
    (folder / "in").mkdir()
    for turns in range(4):
        (folder / "in" / f"{turns}.png").write_bytes(saved(np.uint8(sleepers.hevc_image(turns)), "PNG"))
    settings = ppsd.PaperSettings(iterations=6, stop_on_rise=False, tolerance=0)
    return partial(_restore, folder / "in", 4, codec=sleepers.HEVC, method="paper", paper=settings)


def efficiency(workload, slots: int, seconds: float, costs: dict, root: Path) -> str:
    import dask

    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    layout = {"n_workers": _PROCESSES, "threads_per_worker": slots // _PROCESSES, "memory_limit": 0}
    with (
        dask.config.set(DASK_CONFIG),
        LocalCluster(**layout, **quiet, scheduler_kwargs={"dashboard": False}) as cluster,
        Client(cluster, set_as_default=False) as client,
        tempfile.TemporaryDirectory(dir=root) as folder,
    ):
        client.run(sleepers.install, costs)
        wall = wall_seconds(workload(Path(folder), slots * seconds, costs), client)
        return f"{sum(client.run(sleepers.take_slept).values()) / slots / wall:.1%} in {wall:.0f} s"


def main() -> None:
    workloads = {each.__name__: each for each in (photos, slides, jacobian, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(workloads), help=", ".join(workloads))
    parser.add_argument("--slots", type=int, nargs="+", default=[64, 256, 1000])
    parser.add_argument("--seconds", type=float, default=120, help="of work for each slot, in the photos and slides")
    parser.add_argument("--costs", type=Path, default=Path("out/costs.json"), help="measured first, if it is missing")
    given = parser.parse_args()
    tune_process()
    if not given.costs.exists():
        given.costs.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            given.costs.write_text(json.dumps(sleepers.measure_costs(Path(folder))))
    costs = json.loads(given.costs.read_text())
    print("Seconds for a task:", {name: round(each, 3) for name, each in costs.items()})
    with tempfile.TemporaryDirectory() as root:
        costs["slide"] = str(write_slide(Path(root, "slide.svs"), 32768, 32768))
        rows = (
            [name, *(efficiency(workloads[name], slots, given.seconds, costs, Path(root)) for slots in given.slots)]
            for name in given.workloads
        )
        print_table(["efficiency, with slots", *given.slots], rows)


if __name__ == "__main__":
    main()
