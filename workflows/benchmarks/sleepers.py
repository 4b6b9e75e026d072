"""What a simulated worker does in place of each task's work: sleep for as long as that was measured to take."""

import functools
import math
import os
import time
from pathlib import Path
from unittest import mock

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.clusters.tasks import Backlog
from ppsd_dask.codecs import parse_codec
from ppsd_dask.datasets import batch
from ppsd_dask.datasets.outcomes import Outcome
from ppsd_dask.engine import opening, staged
from ppsd_dask.engine.paper import jacobian_graph
from ppsd_dask.engine.paper.checkpoint import Checkpoint
from ppsd_dask.engine.pyramid import Pyramid
from ppsd_dask.engine.settings import Settings
from ppsd_dask.solver.admm import State
from ppsd_dask.solver.paper.parameters import choose_parameters

from ..datasets import mosaic, write_slide
from ..pictures import saved
from .measure import cpu_seconds, wall_seconds

HEVC = "hevc:qp=34"
slept: list[float] = []


def hevc_image(turns: int = 0) -> np.ndarray:
    return parse_codec(HEVC)(np.float32([np.rot90(mosaic(512, 512)[..., 1], turns)]))[0]


def _jacobian_costs(folder: Path) -> dict[str, float]:
    """Time the paper's tasks, on a store whose shards are links to a few real ones, so that a solve reads all."""
    x, codec, checkpoint = hevc_image(), parse_codec(HEVC), Checkpoint(folder / "scratch", "", 0)
    parameters = choose_parameters(codec, 0.5, ppsd.PaperSettings())
    chunking, point = jacobian_graph.Chunking.of(x.shape, parameters, 1000), checkpoint.point(0, State.start(x))
    store, shards = checkpoint.jacobian(0, 0, chunking.shape, chunking.chunks)[0], chunking.spans(1)[:4]
    jacobian_graph.recompress(point, codec)
    costs = {
        "column": cpu_seconds(jacobian_graph.write_columns, store, shards, point, codec, parameters, False) / 4,
        "recompress": cpu_seconds(jacobian_graph.recompress, point, codec),
    }
    for number in range(4, parameters.columns):
        os.link(f"{store}/c.0.{number % 4}.0", f"{store}/c.0.{number}.0")
    ones = np.ones((1, parameters.columns), np.float32)
    solving = (cpu_seconds(jacobian_graph.solve_group, store, slice(0, 1), ones, ones, parameters) for _ in range(2))
    return costs | {"solve_group": min(solving)}


def measure_costs(folder: Path) -> dict[str, float]:
    """Return the seconds for each kind of task, on one core, with its reading and writing."""
    (folder / "photo.jpg").write_bytes(saved(mosaic(1000, 1000), "JPEG", quality=40))
    photo = functools.partial(ppsd.restore_files, folder / "photo.jpg", overwrite=True, workers=1)
    times, settle = {"photo": [min(wall_seconds(photo) for _ in range(2))]}, Backlog.settle

    def noted(backlog, bundle, attempts):
        times.setdefault(bundle[0].function.__name__, []).append(attempts[0].seconds)
        settle(backlog, bundle, attempts)

    with mock.patch.object(Backlog, "settle", noted):
        ppsd.restore_files(write_slide(folder / "small.svs", 2048, 2048), folder / "small.zarr", workers=1)
    times["open"] = [wall_seconds(opening.open_picture, str(folder / "small.svs"), Settings.of())]
    return {name: max(each) for name, each in times.items()} | _jacobian_costs(folder)


def install(costs: dict[str, float]) -> None:
    """Replace this worker's work by sleeps. They vary by a fifth either way, so that tasks do not end in step."""
    random, restore_whole, open_picture = np.random.default_rng(0), batch.restore_whole, opening.open_picture

    def sleeper(name: str, result=lambda *_: None):
        def sleep(*arguments, times=1, **_):
            time.sleep(seconds := costs[name] * random.uniform(0.8, 1.2, times).sum())
            slept.append(seconds)
            return result(*arguments)

        return sleep

    photo = sleeper("photo", lambda job, *_: Outcome(job.input, job.output, "restored", width=1000, height=1000))
    batch.restore_whole = lambda job, *rest, **more: (photo if job.input.endswith(".jpg") else restore_whole)(
        job, *rest, **more
    )
    # The slides are links to one file. Examining each anew would keep this machine's cores from the scheduler.
    slide = open_picture(costs["slide"], Settings.of())
    opened = sleeper("open", lambda *_: slide)
    opening.open_picture = lambda file, settings, task_pixels: (
        opened()
        if task_pixels == math.inf and file.name.endswith(".svs")
        else open_picture(file, settings, task_pixels)
    )
    Pyramid.write_tile = sleeper("write_tile", lambda *_: False)  # No earlier run has written it.
    Pyramid.write_reduced, staged.publish_tiles = sleeper("write_reduced"), sleeper("publish_tiles")
    ppsd.denoise(np.zeros((64, 64), np.float32), 5)  # it runs for real, but loading it is start-up
    column = sleeper("column")

    def write_columns(_jacobian, shards, *_):
        column(times=(count := shards[-1].stop - shards[0].start))
        return count

    jacobian_graph.write_columns = write_columns
    jacobian_graph.recompress = sleeper("recompress", lambda *_: np.float32(0))
    jacobian_graph.solve_group = sleeper("solve_group", lambda _jacobian, _group, misfit, *_: 0 * misfit)


def take_slept() -> float:
    total, slept[:] = sum(slept), []
    return total
