"""What a simulated worker does in place of each task's work: sleep for as long as that was measured to take."""

import functools
import importlib
import time
from pathlib import Path
from unittest import mock

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.clusters.runner import Runner
from ppsd_dask.clusters.tasks import Backlog
from ppsd_dask.codecs import parse_codec
from ppsd_dask.datasets import batch
from ppsd_dask.datasets.outcomes import Outcome
from ppsd_dask.engine import opening
from ppsd_dask.engine.paper import jacobian_graph
from ppsd_dask.engine.paper.checkpoint import Checkpoint
from ppsd_dask.engine.settings import Settings
from ppsd_dask.engine.staging import steps
from ppsd_dask.engine.staging.pyramid import Pyramid
from ppsd_dask.solver.admm import State
from ppsd_dask.solver.paper.parameters import choose_parameters

from ..datasets import mosaic, write_slide
from ..pictures import saved
from .measure import wall_seconds

HEVC = "hevc:qp=34"
slept: list[float] = []


def hevc_picture() -> np.ndarray:
    return parse_codec(HEVC)(np.float32([mosaic(512, 512)[..., 1]]))[0]


def _jacobian_costs(folder: Path) -> dict[str, float]:
    """The whole store is written, with one task's real columns, so that a solve reads from every shard."""
    x, codec = hevc_picture(), parse_codec(HEVC)
    parameters = choose_parameters(codec, 0.5, ppsd.PaperSettings())
    span, columns = jacobian_graph.Layout.of(x.shape, parameters).spans(1)[0], []
    probing = wall_seconds(lambda: columns.append(jacobian_graph.probe_columns(codec, x, range(span.stop), parameters)))
    step = jacobian_graph.JacobianStep(
        x, codec, parameters, 0, Checkpoint(folder / "scratch", "", 0), Runner(), lambda *_: None
    )
    with mock.patch.object(jacobian_graph, "probe_columns", lambda *_: columns[0]):
        writing = wall_seconds(step.linearise, State.start(x)) / (parameters.columns / span.stop)
    print(f"One HEVC iteration on 512x512 makes {sum(1 for _ in (folder / 'scratch').rglob('*')):,} files and folders.")
    ones = np.ones((1, parameters.columns), np.float32)
    solving = wall_seconds(
        jacobian_graph.solve_group, f"{folder}/scratch/0/jacobian-0", slice(0, 1), ones, ones, parameters
    )
    return {"write_columns": probing + writing, "solve_group": solving}


def measure_costs(folder: Path) -> dict[str, float]:
    """Seconds for each kind of task, on one core, with its reading and writing."""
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
    """On a worker. Costs vary by a fifth either way, so that tasks do not end in step."""
    random, restore_file, open_picture = np.random.default_rng(0), batch.restore_file, opening.open_picture

    def sleeper(name: str, result=lambda *_: None):
        def sleep(*arguments, **_):
            time.sleep(seconds := costs[name] * random.uniform(0.8, 1.2))
            slept.append(seconds)
            return result(*arguments)

        return sleep

    photo = sleeper("photo", lambda job, *_: Outcome(job.input, job.output, "restored", width=1000, height=1000))
    batch.restore_file = lambda job, *rest, **more: (photo if job.input.endswith(".jpg") else restore_file)(
        job, *rest, **more
    )
    # The slides are links to one file. Examining each anew would keep this machine's cores from the scheduler.
    slide = open_picture(costs["slide"], Settings.of())
    opened = sleeper("open", lambda *_: slide)
    opening.open_picture = lambda *given: open_picture(*given) if len(given) > 2 else opened()
    importlib.import_module("ppsd_dask.engine.pictures")
    Pyramid.write_tile, Pyramid.write_reduced, steps.publish = map(sleeper, ("write_tile", "write_reduced", "publish"))
    jacobian_graph.write_columns = sleeper("write_columns")
    jacobian_graph.solve_group = sleeper("solve_group", lambda _jacobian, _group, misfit, *_: 0 * misfit)


def take_slept() -> float:
    total, slept[:] = sum(slept), []
    return total
