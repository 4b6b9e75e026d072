"""Write the sbatch scripts for workers and the driver, and call SLURM's programs. `ppsd submit` needs nothing of Dask.

In a script, paths and arguments are quoted, and the prologue is shell.
"""

import dataclasses
import itertools
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import PpsdError, SettingsError, printable, public, reason, writing
from ..storage.atomic import PRIVATE
from .cluster_file import ClusterFile

# A user's defaults for these programs would filter our jobs out of a list, or spare them when we cancel them.
_FILTERS = ("SQUEUE_", "SCANCEL_")
# And these would make sbatch wait for a job's end, or start many for one.
_OTHER_WAYS = ("SBATCH_WAIT", "SBATCH_ARRAY_INX")
# Some sites' sbatch prints notices too, or is a wrapper that ignores --parsable.
_JOB = re.compile(r"^\s*(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$", re.MULTILINE)
_GPU_OPTION = re.compile(r"(?<!\S)(?:--gres[= ]['\"]?gpu|--(?:gpu[\w-]*|\w+-per-gpu|gres-flags)[= ]|-G ?)\S*")
_ONE_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1"


def work_folder(cluster: ClusterFile) -> Path:
    return Path(cluster.work_folder).expanduser().absolute()


def _log_pattern(cluster: ClusterFile, role: str) -> str:
    """Return the value of --output. sbatch splits it at spaces, honours double quotes, and expands %."""
    folder = str(work_folder(cluster))
    if "\\" in folder or not folder.isprintable():
        raise SettingsError(f"{printable(folder)}: SLURM cannot write logs there; set another work_folder")
    return '"' + folder.replace("%", "%%").replace('"', '\\"') + f'/{role}-%j.log"'


def _script(cluster: ClusterFile, role: str, commands: Sequence[str]) -> str:
    walltime = cluster.walltime
    options = {
        "job-name": f"ppsd-{role}",
        "output": _log_pattern(cluster, role),
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": cluster.cores,
        "gres": cluster.gpus and f"gpu:{cluster.gpus}",
        "mem": f"{cluster.memory}M",
        "time": f"{walltime // 3600:02}:{walltime // 60 % 60:02}:{walltime % 60:02}",
        "account": cluster.account,
        "partition": cluster.partition,
    }
    directives = [f"--{name}={value}" for name, value in options.items() if value] + list(cluster.directives)
    return "\n".join(
        ["#!/usr/bin/env bash", *(f"#SBATCH {each}" for each in directives), *cluster.prologue, *commands, ""]
    )


def _python(cluster: ClusterFile, module: str, arguments: Sequence[object]) -> str:
    return shlex.join([cluster.python or sys.executable, "-m", module, *map(str, arguments)])


def lifetime(walltime: int) -> tuple[int, int]:
    """Return when workers retire, and by how much either way. One that SLURM kills counts against its task."""
    stagger = min(walltime // 20, 240)
    return walltime - stagger - min(max(walltime // 10, 20), 300), stagger


def worker_script(cluster: ClusterFile, scheduler: str, name: str, keys: Path | None) -> str:
    """Return the script of a job with a single-threaded worker for each core, or else a worker for each GPU."""
    seconds, stagger = lifetime(cluster.walltime)
    # Tasks hold no data that could be spilled, so pausing a worker would only stall it.
    arguments: list[object] = ["--memory-limit", 0, "--death-timeout", 60]
    arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    arguments += ["--lifetime", f"{seconds}s", "--lifetime-stagger", f"{stagger}s"]
    if cluster.interface:
        arguments += ["--interface", cluster.interface]
    elif cluster.host and cluster.host.startswith("127."):
        arguments += ["--host", cluster.host]
    if keys:
        arguments += ["--protocol", "tls", "--tls-ca-file", keys / "cert.pem"]
        arguments += ["--tls-cert", keys / "cert.pem", "--tls-key", keys / "key.pem"]

    def workers(name: str, count: int, threads: int) -> str:
        own = ["--name", name, "--nworkers", count, "--nthreads", threads]
        return _python(cluster, "distributed.cli.dask_worker", [scheduler, *own, *arguments])

    if not cluster.gpus:
        return _script(cluster, "worker", [_ONE_THREAD, f"exec {workers(name, cluster.cores, 1)}"])
    commands = [_ONE_THREAD, 'IFS=, read -ra gpus <<< "${CUDA_VISIBLE_DEVICES:-}"']
    for number, threads in enumerate(counts := cluster.worker_threads(cluster.cores)):
        own_name = f"{name}-{number}" if len(counts) > 1 else name  # as Dask names the workers of one command
        commands.append(f'CUDA_VISIBLE_DEVICES="${{gpus[{number}]:-{number}}}" {workers(own_name, 1, threads)} &')
    return _script(cluster, "worker", [*commands, "wait"])


def driver_script(cluster: ClusterFile, arguments: Sequence[str], *, shown: bool = False) -> str:
    """Return the script that runs a ppsd command. One that is only `shown` lacks its URLs' passwords and queries."""
    arguments = list(map(public, arguments)) if shown else arguments
    commands = [f"cd {shlex.quote(str(Path.cwd()))} || exit 1", f"exec {_python(cluster, 'ppsd_dask', arguments)}"]
    job = dataclasses.replace(
        cluster,
        cores=1,
        gpus=0,
        memory=cluster.driver_memory,
        walltime=cluster.driver_walltime or cluster.walltime,
        partition=cluster.driver_partition or cluster.partition,
        directives=tuple(filter(None, (_GPU_OPTION.sub("", each).strip() for each in cluster.directives))),
    )
    return _script(job, "driver", commands)


def slurm_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not (name.startswith(_FILTERS) or name in _OTHER_WAYS)}


def call_slurm(command: list[str], script: str | None = None) -> str:
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            check=False,
            env=slurm_environment(),
        )
    except OSError as error:
        raise PpsdError(f"{command[0]} cannot be run ({reason(error)}); is this a SLURM cluster?") from error
    if done.returncode:
        raise PpsdError(f"{command[0]} failed: {' '.join(done.stderr.split())}")
    return done.stdout


class QueuedJob(NamedTuple):
    """A submitted job. Its number means something only on its `cluster`, which is None for the one that we are on."""

    number: str
    cluster: str | None

    def __str__(self) -> str:
        return self.number


def _directives(script: str) -> list[str]:
    """Return a script's #SBATCH options. On the command line they beat SBATCH_* variables, which beat the script."""
    header = itertools.takewhile(lambda line: line.startswith("#"), script.split("\n"))
    try:
        return [word for line in header if line.startswith("#SBATCH") for word in shlex.split(line[7:], comments=True)]
    except ValueError as error:
        raise PpsdError(f"the cluster file's directives cannot be read: {reason(error)}") from error


def check_script(script: str) -> None:
    call_slurm(["sbatch", "--test-only", *_directives(script)], script)


def submit_script(script: str) -> QueuedJob:
    options = _directives(script)
    printed = call_slurm(["sbatch", "--parsable", *options], script)
    if not (jobs := _JOB.findall(printed)):
        raise PpsdError(f"sbatch printed no job id: {' '.join(printed.split())}")
    number, cluster = jobs[-1]
    asked_for = re.findall(r"(?:^| )(?:--clusters?[= ]|-M ?)([^\s,]+)(?= |$)", " ".join(options))
    return QueuedJob(number, cluster or (asked_for[-1] if asked_for else None))


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def queued_jobs(cluster: str | None) -> set[QueuedJob]:
    """Return the user's waiting and running jobs on a cluster."""
    printed = call_slurm(["squeue", *_on(cluster), "--me", "--all", "--noheader", "--format=%i"])
    return {QueuedJob(line.strip(), cluster) for line in printed.splitlines() if line.strip().isdecimal()}


def cancel(job: QueuedJob) -> None:
    call_slurm(["scancel", *_on(job.cluster), job.number])


def make_work_folder(cluster: ClusterFile) -> Path:
    """Make and return the folder for logs and keys. SLURM fails a job in silence if its log folder is missing."""
    folder = work_folder(cluster)
    with writing(folder):
        folder.mkdir(PRIVATE, parents=True, exist_ok=True)
    return folder
