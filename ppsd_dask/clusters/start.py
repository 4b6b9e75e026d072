"""Choose and start what a command runs on."""

import contextlib
import importlib.util
import logging
import os
import signal
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import PpsdError, SettingsError, printable, reason
from .runner import Runner, ThreadRunner, usable_cores

if TYPE_CHECKING:
    from .cluster_file import ClusterFile

DASK_CONFIG = {
    "distributed.scheduler.allowed-failures": 5,
    # Dask's own sampling costs every process several percent.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "logging.distributed": "critical",  # also reaches local worker processes
}


def _scheduler_options(config: "ClusterFile") -> dict[str, Any]:
    if config.dashboard_port and not importlib.util.find_spec("bokeh"):
        raise SettingsError('dashboard_port needs bokeh: pip install "ppsd-dask[dashboard]"')
    # Without an address, even a disabled dashboard serves its status pages on every interface.
    return {"dashboard": bool(config.dashboard_port), "dashboard_address": f"127.0.0.1:{config.dashboard_port or 0}"}


def _local_gpus(count: int) -> list[str]:
    """Return the first GPUs that this process may use, as CUDA_VISIBLE_DEVICES names them."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return list(map(str, range(count)))
    if len(gpus := visible.replace(",", " ").split()) < count:
        raise SettingsError(f"the cluster file has gpus: {count}, but CUDA_VISIBLE_DEVICES names {len(gpus)}")
    return gpus[:count]


@contextlib.contextmanager
def local_cluster(config: "ClusterFile") -> Iterator[Any]:
    """Start worker processes on loopback, and yield their client. Each has one thread, or else one GPU."""
    from distributed import Client, Nanny, Scheduler, SpecCluster

    address = {"host": "127.0.0.1", "protocol": "tcp://"}
    common = {**address, "memory_limit": 0, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    threads = config.worker_threads(config.workers or max(usable_cores(), config.gpus))
    environments = [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in _local_gpus(config.gpus)] or [{}] * len(threads)
    cluster = SpecCluster(
        workers={
            number: {"cls": Nanny, "options": {**common, "nthreads": count, "env": environments[number]}}
            for number, count in enumerate(threads)
        },
        scheduler={"cls": Scheduler, "options": {**address, "port": 0, **_scheduler_options(config)}},
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(len(threads))
        yield client


def _start(stack: contextlib.ExitStack, target: "str | ClusterFile") -> Runner:
    from distributed import Client

    from .cluster_runner import ClusterRunner

    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if isinstance(target, str):
        client = stack.enter_context(Client(target, timeout=10, set_as_default=False))
        if not client.nthreads():
            logging.getLogger(__name__).info("waiting for workers to join %s", printable(target))
        return ClusterRunner(client)
    if target.type == "local":
        return ClusterRunner(stack.enter_context(local_cluster(target)))
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the work were done.
    on_interrupt = signal.getsignal(signal.SIGINT)
    from .slurm_workers import slurm_runner

    if signal.getsignal(signal.SIGINT) is not on_interrupt:
        signal.signal(signal.SIGINT, on_interrupt)
    return stack.enter_context(slurm_runner(target, _scheduler_options(target)))


@contextlib.contextmanager
def distributed_runner(target: "str | ClusterFile", name: str) -> Iterator[Runner]:
    """Connect to a scheduler's address, or start a cluster. Error messages call it `name`."""
    import dask
    import distributed  # noqa: F401  Its defaults must be in place first, or undoing our settings drops them.

    with dask.config.set(DASK_CONFIG), contextlib.ExitStack() as stack:
        try:
            runner = _start(stack, target)
        except PpsdError:
            raise
        except (OSError, RuntimeError, ValueError, TypeError) as error:
            verb = "reached" if isinstance(target, str) else "started"
            cause = reason(error.__cause__ or error).rpartition(">: ")[2]  # after the repr of Dask's connector
            raise PpsdError(f"{printable(name)}: cannot be {verb}: {cause}") from error
        yield runner


@dataclass(frozen=True)
class RunnerOptions:
    """Where to run. With none of the first four, that is on threads for all of this machine's cores."""

    workers: int | None = None
    scheduler: str | None = None  # an address
    cluster: str | os.PathLike[str] | None = None  # a cluster file
    client: Any = None
    processes: bool = False  # child processes may replace the threads, where they are faster

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.workers, self.scheduler, self.cluster, self.client)) > 1:
            choices = (
                "workers, scheduler, cluster and client" if self.client else "--workers, --scheduler and --cluster"
            )
            raise SettingsError(f"give only one of {choices}")
        if self.workers is not None and self.workers < 1:
            raise SettingsError(f"workers must be 1 or more, not {self.workers}")

    def open(self) -> contextlib.AbstractContextManager[Runner]:
        """Return a context with the runner. Leaving it stops any cluster that it started."""
        if self.cluster is not None:
            from .cluster_file import read_cluster_file

            return distributed_runner(read_cluster_file(name := os.fspath(self.cluster)), name)
        if self.scheduler is not None:
            return distributed_runner(self.scheduler, self.scheduler)
        if self.client is not None:
            from .cluster_runner import ClusterRunner

            return contextlib.nullcontext(ClusterRunner(self.client))
        return contextlib.nullcontext(ThreadRunner(self.workers))
