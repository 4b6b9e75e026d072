"""A Dask cluster of SLURM jobs, kept at its size while jobs end, fail and are cancelled."""

import contextlib
import logging
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security

from ...errors import PpsdError, printable, reason
from ..cluster_file import ClusterFile
from ..cluster_runner import ClusterRunner
from .commands import call_slurm, prepare
from .job_scripts import work_folder, worker_script

_log = logging.getLogger(__name__)
_POLL_SECONDS = 5
_IDLE_SECONDS = 30
_MOST_FALSE_STARTS = 3


class _Job(SLURMJob):
    """dask-jobqueue's own script leaves paths unquoted."""

    def __init__(self, *arguments: Any, write_script: Callable[[str, str], str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._write_script = write_script

    def job_script(self) -> str:
        return self._write_script(self.scheduler, str(self.name))


@contextlib.contextmanager
def _keys(folder: Path) -> Iterator[tuple[Security, Path]]:
    """A certificate for this run alone, in a folder that only the user can read."""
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


class _Keeper:
    """Dask does not notice a job that ends before its workers connect, and does not replace a cancelled one."""

    def __init__(self, cluster: Any, config: ClusterFile) -> None:
        self.cluster, self.config = cluster, config
        self.polled, self.false_starts = time.monotonic(), 0
        self.last_busy: dict[str, float] = {}  # by job, for those whose workers have connected

    def _workers_by_job(self) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {name: [] for name in list(self.cluster.workers)}
        for worker in list(self.cluster.scheduler.workers.values()):
            name = str(worker.name).rpartition("-")[0] if self.config.cores > 1 else worker.name
            found.get(name, []).append(worker)
        return found

    def _ended(self, silent: list[str]) -> list[str]:
        if not silent or time.monotonic() - self.polled < _POLL_SECONDS:
            return []
        self.polled = time.monotonic()
        try:
            queued = call_slurm(["squeue", "--me", "--all", "--noheader", "--format=%i"]).split()
        except PpsdError:  # a busy controller; the next poll will tell
            return []
        jobs = {name: self.cluster.workers.get(name) for name in silent}
        return [name for name, job in jobs.items() if job and job.job_id and job.job_id not in queued]

    def __call__(self, demand: int) -> None:
        now, jobs, (fewest, most) = time.monotonic(), self._workers_by_job(), self.config.jobs
        for name, workers in jobs.items():
            if workers and (name not in self.last_busy or any(worker.processing for worker in workers)):
                self.last_busy[name], self.false_starts = now, 0
        ended = self._ended([name for name, workers in jobs.items() if not workers])
        self.false_starts += sum(name not in self.last_busy for name in ended)
        if self.false_starts >= _MOST_FALSE_STARTS * max(1, len(jobs)):
            raise PpsdError(
                f"worker jobs end before they connect; see the logs in {printable(work_folder(self.config))}"
            )
        wanted = min(max(math.ceil(demand / self.config.cores), fewest), most)
        idle = [name for name in jobs if name not in ended and now - self.last_busy.get(name, now) > _IDLE_SECONDS]
        if leaving := ended + idle[: max(0, len(jobs) - len(ended) - wanted)]:
            self.cluster.sync(self.cluster.scale_down, leaving)
            for name in leaving:
                self.last_busy.pop(name, None)
        if len(self.cluster.worker_spec) < wanted:
            self.cluster.scale(jobs=wanted)
            try:
                self.cluster.sync(self.cluster._correct_state)
            except RuntimeError as error:
                raise PpsdError(f"sbatch failed: {reason(error).rpartition('stderr:')[2].strip()}") from error


@contextlib.contextmanager
def slurm_runner(config: ClusterFile, scheduler_options: dict[str, Any]) -> Iterator[ClusterRunner]:
    """Leaving the context, for whatever reason, cancels the jobs."""
    folder = prepare(config)
    call_slurm(["sbatch", "--test-only"], worker_script(config, "scheduler", "trial", None))
    with contextlib.ExitStack() as stack:
        security, keys = stack.enter_context(_keys(folder)) if config.tls else (None, None)
        interface = config.scheduler_interface or config.interface
        address = {"host": config.host} if config.host else {"interface": interface} if interface else {}
        cluster = SLURMCluster(
            job_cls=_Job,  # type: ignore[arg-type]
            write_script=partial(worker_script, config, keys=keys),
            name="ppsd",
            cores=config.cores,
            processes=config.cores,
            memory=f"{config.memory}MiB",
            security=security,
            protocol="tls://" if config.tls else "tcp://",
            silence_logs="critical",
            scheduler_options=scheduler_options | address,
        )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        _log.info("the scheduler is at %s; workers start as SLURM runs their jobs", cluster.scheduler_address)
        yield ClusterRunner(client, config.jobs[1] * config.cores, _Keeper(cluster, config))
