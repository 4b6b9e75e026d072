"""Start exact numbers of workers, and time each kind of work on them."""

import asyncio
import contextlib
import dataclasses
import logging
import platform
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...clusters import usable_cores
from ...clusters.cluster_file import ClusterFile
from ...clusters.start import distributed_runner
from ...clusters.tasks import timing_workers
from ...datasets.outcomes import Summary
from ...errors import PpsdError, printable, writing
from . import sampler
from .workloads import WORKS, Arguments, Material, warm_up_arguments

SHARES = ("compute", "storage", "scheduler", "idle")
COLUMNS = (
    *("work", "workers", "seconds", "speedup", "efficiency", "seconds_min", "seconds_max", "startup_seconds"),
    *SHARES,
    *("megapixels", "repeats", "scaling", "runs_on", "cpu"),
)
Row = dict[str, Any]
Restore = Callable[..., Summary]


def usual_counts(config: ClusterFile | None) -> list[int]:
    """Return the powers of two below the size of the cluster or the machine, and that size."""
    if config and config.type == "slurm":
        most = config.jobs[1] * config.cores
    else:
        most = (config and config.workers) or usable_cores()
    return [*(2**power for power in range((most - 1).bit_length())), most]


def resized(config: ClusterFile, workers: int) -> ClusterFile:
    """Return the cluster file for so many workers. SLURM jobs get fewer cores if theirs do not divide that number."""
    cores = max(each for each in range(1, config.cores + 1) if workers % each == 0)
    jobs, memory = workers // cores, max(1, config.memory * cores // config.cores)
    return dataclasses.replace(config, workers=workers, cores=cores, jobs=(jobs, jobs), memory=memory)


@contextlib.contextmanager
def client_with(workers: int, config: ClusterFile, name: str) -> Iterator[Any]:
    """Give a client once all its workers are there."""
    with distributed_runner(resized(config, workers), name) as started:
        runner: Any = started
        first_came = None
        if config.type == "slurm":
            logging.getLogger(__name__).info("waiting for %d of SLURM's cores", workers)
        while (present := sum(runner.client.nthreads().values())) < workers:
            if present and first_came is None:
                first_came = time.monotonic()
            if first_came and time.monotonic() - first_came > config.walltime / 2:
                raise PpsdError(f"{printable(name)}: only {present} of {workers} workers came within half the walltime")
            if runner.monitor:
                runner.monitor()
            time.sleep(0.1)
        yield runner.client


def cpu_name() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return name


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


def _restore(restore: Restore, arguments: Arguments, folder: Path, **where: Any) -> Summary:
    summary = restore(**arguments | {"output": folder / arguments["output"]}, **where)
    for name, cause in summary.failed.items():
        raise PpsdError(f"{printable(Path(name).resolve())}: {cause}")
    return summary


def _warm_up(restore: Restore, warm_ups: Sequence[Arguments], root: Path) -> str:
    """Load the libraries and kernels into this process, and return the name of its CPU."""
    if not root.is_dir():
        raise PpsdError(f"{printable(root.parent)}: a worker cannot see it; give a --scratch that all nodes share")
    for arguments in warm_ups:
        with _folder_in(root) as folder:
            _restore(
                restore, arguments | {"scratch": folder} if "scratch" in arguments else arguments, folder, workers=1
            )
    return cpu_name()


async def _warm_up_worker(*arguments: Any) -> str:
    return await asyncio.to_thread(_warm_up, *arguments)  # the worker goes on answering its scheduler


def _timed(restore: Restore, arguments: Arguments, root: Path, workers: int, client: Any) -> Run:
    def on_workers(function: Callable[[], Any]) -> list[Any]:
        return list(client.run(function).values()) if client else [function()]

    on_workers(sampler.start)
    try:
        with _folder_in(root) as folder, timing_workers(workers) as meter:
            start = time.perf_counter()
            summary = _restore(restore, arguments, folder, client=client, workers=None if client else workers)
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

    def _lay_out(self, work: str, units: int, folder: Path) -> Arguments:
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
        """Yield a row for each measurement. `restore` is `restore_files`, so that all a user waits for is timed."""
        firsts: dict[str, Row] = {}
        with _folder_in(self.scratch) as root:
            warm_ups = [warm_up_arguments(self._lay_out(work, 1, root / work)) for work in self.works]
            for workers in self.counts:
                with contextlib.ExitStack() as stack:
                    start, client = time.perf_counter(), None
                    here = partial(restore, device="cpu") if self.cluster else restore  # the GPUs are the workers'
                    cpus = {_warm_up(here, warm_ups, root)} if not firsts else {cpu_name()}
                    if self.cluster:
                        client = stack.enter_context(client_with(workers, self.cluster, self.cluster_name))
                        cpus = set(client.run(_warm_up_worker, restore, warm_ups, root).values())
                    start_up = {
                        "startup_seconds": round(time.perf_counter() - start, 3),
                        "cpu": "; ".join(sorted(cpus)),
                    }
                    for work in self.works:
                        with _folder_in(root) as folder:
                            units = self.size * (workers if self.is_weak else self.counts[-1])
                            arguments = self._lay_out(work, units, folder)
                            runs = [_timed(restore, arguments, root, workers, client) for _ in range(self.repeats)]
                        row = self._row(work, workers, runs, firsts.get(work)) | start_up
                        firsts.setdefault(work, row)
                        yield {name: row[name] for name in COLUMNS}
