"""A Dask cluster of SLURM jobs, kept at its size while jobs end, fail and are cancelled."""

import asyncio
import contextlib
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security
from distributed.deploy import ProcessInterface

from ..errors import PpsdError, printable
from .cluster_file import ClusterFile
from .cluster_runner import ClusterRunner
from .slurm import (
    QueuedJob,
    cancel,
    check_script,
    make_work_folder,
    queued_jobs,
    submit_script,
    work_folder,
    worker_script,
)

_log = logging.getLogger(__name__)
_POLL_SECONDS = 5
_IDLE_SECONDS = 30
_MOST_FALSE_STARTS = 3


class _Job(SLURMJob):
    """A worker job with our own script. dask-jobqueue's leaves paths unquoted, and knows a job by its number alone."""

    def __init__(self, *arguments: Any, write_script: Callable[[str, str], str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._write_script = write_script
        self.queued: QueuedJob | None = None

    def job_script(self) -> str:
        return self._write_script(self.scheduler, str(self.name))

    async def start(self) -> None:
        self.queued = await asyncio.to_thread(submit_script, self.job_script())
        await ProcessInterface.start(self)

    async def close(self) -> None:
        if self.queued:
            with contextlib.suppress(PpsdError):  # it has ended already
                await asyncio.to_thread(cancel, self.queued)


@contextlib.contextmanager
def _keys(folder: Path) -> Iterator[tuple[Security, Path]]:
    """Make a certificate for this run alone, in a folder that only the user can read."""
    fresh = Security.temporary()
    with tempfile.TemporaryDirectory(prefix="keys-", dir=folder) as private:
        certificate, key = Path(private, "cert.pem"), Path(private, "key.pem")
        for path, text in ((certificate, fresh.tls_ca_file), (key, fresh.tls_worker_key)):
            path.touch(0o600)
            path.write_text(text)
        roles = {
            f"tls_{role}_{part}": str(path)
            for role in ("client", "scheduler", "worker")
            for part, path in (("cert", certificate), ("key", key))
        }
        yield Security(require_encryption=True, tls_ca_file=str(certificate), **roles), Path(private)


class _JobMonitor:
    """Removes from a cluster the jobs that SLURM no longer has, so that they are replaced.

    Dask's adaptive scaling counts a job as pending for ever if it was cancelled, or ended before it connected.
    """

    def __init__(self, cluster: Any, config: ClusterFile) -> None:
        self.cluster, self.config = cluster, config
        self.polled, self.false_starts = time.monotonic(), 0
        self.has_connected: set[QueuedJob | None] = set()

    def __call__(self) -> None:
        names = {str(worker.name) for worker in list(self.cluster.scheduler.workers.values())}
        has_several = len(self.config.worker_threads(self.config.cores)) > 1
        present = {name.rpartition("-")[0] for name in names} if has_several else names
        jobs = {name: job.queued for name, job in list(self.cluster.workers.items())}
        if joined := {job for name, job in jobs.items() if name in present} - self.has_connected:
            self.has_connected, self.false_starts = self.has_connected | joined, 0
        if not set(jobs) - present or time.monotonic() - self.polled < _POLL_SECONDS:
            return
        self.polled = time.monotonic()
        try:
            queued = {job for cluster in {job.cluster for job in jobs.values() if job} for job in queued_jobs(cluster)}
        except PpsdError:  # a busy controller; the next poll will tell
            return
        ended = [name for name, job in jobs.items() if name not in present and job not in queued]
        self.false_starts += sum(jobs[name] not in self.has_connected for name in ended)
        if not present and self.false_starts >= _MOST_FALSE_STARTS * max(1, len(jobs)):
            _check_script(self.config)
            raise PpsdError(
                f"worker jobs end before they connect; see the logs in {printable(work_folder(self.config))}"
            )
        with contextlib.suppress(RuntimeError, PpsdError):  # sbatch refused another job, which counts as a false start
            self.cluster.sync(self.cluster.scale_down, ended)


def _check_script(config: ClusterFile) -> None:
    check_script(worker_script(config, "scheduler", "test", None))


@contextlib.contextmanager
def slurm_runner(config: ClusterFile, scheduler_options: dict[str, Any]) -> Iterator[ClusterRunner]:
    """Start a cluster of SLURM jobs. Leaving the context, for whatever reason, cancels them."""
    folder = make_work_folder(config)
    _check_script(config)
    with contextlib.ExitStack() as stack:
        security, keys = stack.enter_context(_keys(folder)) if config.tls else (None, None)
        interface = config.scheduler_interface or config.interface
        address = {"host": config.host} if config.host else {"interface": interface} if interface else {}
        cluster = SLURMCluster(
            job_cls=_Job,  # type: ignore[arg-type]
            write_script=partial(worker_script, config, keys=keys),
            name="ppsd",
            cores=config.cores,
            processes=len(config.worker_threads(config.cores)),
            memory=f"{config.memory}MiB",
            security=security,
            protocol="tls://" if config.tls else "tcp://",
            silence_logs="critical",
            scheduler_options=scheduler_options | address,
        )
        stack.enter_context(cluster)
        fewest, most = config.jobs
        # With so short a target, Dask asks for a worker for each waiting task.
        cluster.adapt(minimum_jobs=fewest, maximum_jobs=most, wait_count=_IDLE_SECONDS, target_duration="10ms")
        client = stack.enter_context(Client(cluster, set_as_default=False))
        _log.info("the scheduler is at %s; workers start as SLURM runs their jobs", cluster.scheduler_address)
        yield ClusterRunner(client, most * config.cores, _JobMonitor(cluster, config))
