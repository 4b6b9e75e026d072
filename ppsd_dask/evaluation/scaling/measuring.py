"""Time each kind of work on each number of workers."""

import asyncio
import contextlib
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...clusters.cluster_file import ClusterFile
from ...clusters.tasks import timing_workers
from ...datasets.outcomes import Summary
from ...errors import PpsdError, printable, writing
from . import sampler
from .material import Material
from .workers import client_with, cpu_name
from .workloads import WORKS, Call, rehearsal

SHARES = ("compute", "storage", "scheduler", "idle")
COLUMNS = (
    *("work", "workers", "seconds", "speedup", "efficiency", "seconds_min", "seconds_max", "startup_seconds"),
    *SHARES,
    *("megapixels", "repeats", "scaling", "runs_on", "cpu"),
)

Row = dict[str, Any]
Restore = Callable[..., Summary]


class Run(NamedTuple):
    seconds: float
    shares: tuple[float, ...]  # of all the workers' time
    megapixels: float


@contextlib.contextmanager
def _folder_in(parent: Path) -> Iterator[Path]:
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(".partial", "ppsd-benchmark-", parent, ignore_cleanup_errors=True)
    with temporary as folder:
        yield Path(folder).absolute()


def _restore(restore: Restore, call: Call, folder: Path, **where: Any) -> Summary:
    summary = restore(**call | {"output": folder / call["output"]}, **where)
    for name, cause in summary.failed.items():
        raise PpsdError(f"{printable(Path(name).resolve())}: {cause}")
    return summary


def _rehearse(restore: Restore, calls: Sequence[Call], root: Path) -> str:
    """Loads the libraries and kernels into this process, and tells its CPU."""
    if not root.is_dir():
        raise PpsdError(f"{printable(root.parent)}: a worker cannot see it; give a --scratch that all nodes share")
    for call in calls:
        with _folder_in(root) as folder:
            _restore(restore, call | {"scratch": folder} if "scratch" in call else call, folder, workers=1)
    return cpu_name()


async def _rehearse_on_worker(*arguments: Any) -> str:
    return await asyncio.to_thread(_rehearse, *arguments)  # the worker goes on answering its scheduler


def _timed(restore: Restore, call: Call, root: Path, workers: int, client: Any) -> Run:
    def on_workers(function: Callable[[], Any]) -> list[Any]:
        return list(client.run(function).values()) if client else [function()]

    on_workers(sampler.start)
    try:
        with _folder_in(root) as folder, timing_workers(workers) as meter:
            start = time.perf_counter()
            summary = _restore(restore, call, folder, client=client, workers=None if client else workers)
            seconds = time.perf_counter() - start
    finally:
        if not client:
            sampler.stop()
    samples = sum(on_workers(sampler.stop), Counter[str]())
    offered = min(1.0, meter.offered / (workers * seconds))
    busy = min(offered, meter.in_tasks / (workers * seconds))
    storage = busy * samples["storage"] / max(1, samples.total())
    return Run(seconds, (busy - storage, storage, offered - busy, 1 - offered), summary.megapixels)


@dataclass(frozen=True)
class Benchmark:
    works: Sequence[str]
    counts: Sequence[int]  # rising
    is_weak: bool
    repeats: int
    size: int
    material: Material
    cluster: ClusterFile | None
    cluster_name: str
    scratch: Path

    def _lay_out(self, work: str, units: int, folder: Path) -> Call:
        with writing(self.scratch):
            folder.mkdir(exist_ok=True)
            return WORKS[work](folder, self.material, units)

    def _row(self, work: str, workers: int, runs: list[Run], first: Row | None) -> Row:
        seconds, fewest = statistics.median(run.seconds for run in runs), self.counts[0]
        ratio = first["seconds"] / round(seconds, 3) if first else 1.0
        speedup = ratio * workers / fewest if self.is_weak else ratio
        shares = map(statistics.fmean, zip(*(run.shares for run in runs), strict=True))
        figures = {
            "seconds": seconds,
            "speedup": speedup,
            "efficiency": speedup * fewest / workers,
            "seconds_min": min(runs).seconds,
            "seconds_max": max(runs).seconds,
            **dict(zip(SHARES, shares, strict=True)),
            "megapixels": runs[0].megapixels,
        }
        return {
            "work": work,
            "workers": workers,
            **{name: round(value, 3) for name, value in figures.items()},
            "repeats": self.repeats,
            "scaling": "weak" if self.is_weak else "strong",
            "runs_on": self.cluster.type if self.cluster else "threads",
        }

    def rows(self, restore: Restore) -> Iterator[Row]:
        """`restore` is the public `restore_files`, so that all that a user waits for is timed."""
        firsts: dict[str, Row] = {}
        with _folder_in(self.scratch) as root:
            rehearsals = [rehearsal(self._lay_out(work, 1, root / work)) for work in self.works]
            for workers in self.counts:
                with contextlib.ExitStack() as stack:
                    start, client = time.perf_counter(), None
                    cpus = {_rehearse(restore, rehearsals, root)} if not firsts else {cpu_name()}
                    if self.cluster:
                        client = stack.enter_context(client_with(workers, self.cluster, self.cluster_name))
                        cpus = set(client.run(_rehearse_on_worker, restore, rehearsals, root).values())
                    start_up = {
                        "startup_seconds": round(time.perf_counter() - start, 3),
                        "cpu": "; ".join(sorted(cpus)),
                    }
                    for work in self.works:
                        with _folder_in(root) as folder:
                            units = self.size * (workers if self.is_weak else self.counts[-1])
                            call = self._lay_out(work, units, folder)
                            runs = [_timed(restore, call, root, workers, client) for _ in range(self.repeats)]
                        row = self._row(work, workers, runs, firsts.get(work)) | start_up
                        firsts.setdefault(work, row)
                        yield {name: row[name] for name in COLUMNS}
