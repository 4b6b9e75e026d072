"""Start an exact number of workers, and say what they run on."""

import contextlib
import dataclasses
import logging
import platform
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...clusters import usable_cores
from ...clusters.cluster_file import ClusterFile
from ...clusters.start import distributed_runner
from ...errors import PpsdError, printable


def usual_counts(config: ClusterFile | None) -> list[int]:
    """The powers of two below the size of the cluster or the machine, and that size."""
    if config and config.type == "slurm":
        most = config.jobs[1] * config.cores
    else:
        most = (config and config.workers) or usable_cores()
    return [*(2**power for power in range((most - 1).bit_length())), most]


def resized(config: ClusterFile, workers: int) -> ClusterFile:
    """SLURM jobs get fewer cores, and memory in proportion, if their own number does not divide `workers`."""
    cores = max(each for each in range(1, config.cores + 1) if workers % each == 0)
    jobs, memory = workers // cores, max(1, config.memory * cores // config.cores)
    return dataclasses.replace(config, workers=workers, cores=cores, jobs=(jobs, jobs), memory=memory)


@contextlib.contextmanager
def client_with(workers: int, config: ClusterFile, name: str) -> Iterator[Any]:
    """All the workers are there when it is given."""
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
