"""The sbatch scripts for workers and for the driver. Paths and arguments are quoted; the prologue is shell."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from ...errors import SettingsError, printable, public
from ..cluster_file import ClusterFile

_ONE_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1"


def work_folder(cluster: ClusterFile) -> Path:
    return Path(cluster.work_folder).expanduser().absolute()


def _log_pattern(cluster: ClusterFile, role: str) -> str:
    """sbatch splits its directives at spaces, honours double quotes, and expands % in file names."""
    folder = str(work_folder(cluster))
    if "\\" in folder or not folder.isprintable():
        raise SettingsError(f"{printable(folder)}: SLURM cannot write logs there; set another work_folder")
    return '"' + folder.replace("%", "%%").replace('"', '\\"') + f'/{role}-%j.log"'


def _script(cluster: ClusterFile, role: str, cores: int, memory: int, walltime: int, commands: Sequence[str]) -> str:
    options = {
        "job-name": f"ppsd-{role}",
        "output": _log_pattern(cluster, role),
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": cores,
        "mem": f"{memory}M",
        "time": f"{walltime // 3600:02}:{walltime // 60 % 60:02}:{walltime % 60:02}",
        "account": cluster.account,
        "partition": cluster.partition,
    }
    directives = [f"--{name}={value}" for name, value in options.items() if value] + list(cluster.directives)
    return "\n".join(
        ["#!/usr/bin/env bash", *(f"#SBATCH {each}" for each in directives), *cluster.prologue, *commands, ""]
    )


def _python(cluster: ClusterFile, module: str, arguments: Sequence[object]) -> str:
    return "exec " + shlex.join([cluster.python or sys.executable, "-m", module, *map(str, arguments)])


def lifetime(walltime: int) -> tuple[int, int]:
    """When workers retire, and by how much either way. One that SLURM kills counts against its task."""
    stagger = min(walltime // 20, 240)
    return walltime - stagger - min(max(walltime // 10, 20), 300), stagger


def worker_script(cluster: ClusterFile, scheduler: str, name: str, keys: Path | None) -> str:
    seconds, stagger = lifetime(cluster.walltime)
    arguments: list[object] = [scheduler, "--name", name, "--nworkers", cluster.cores, "--nthreads", 1]
    # Tasks hold no data that could be spilled, so pausing a worker would only stall it.
    arguments += ["--memory-limit", 0, "--death-timeout", 60, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    arguments += ["--lifetime", f"{seconds}s", "--lifetime-stagger", f"{stagger}s"]
    if cluster.interface:
        arguments += ["--interface", cluster.interface]
    elif cluster.host and cluster.host.startswith("127."):
        arguments += ["--host", cluster.host]
    if keys:
        arguments += ["--protocol", "tls", "--tls-ca-file", keys / "cert.pem"]
        arguments += ["--tls-cert", keys / "cert.pem", "--tls-key", keys / "key.pem"]
    commands = [_ONE_THREAD, _python(cluster, "distributed.cli.dask_worker", arguments)]
    return _script(cluster, "worker", cluster.cores, cluster.memory, cluster.walltime, commands)


def driver_script(cluster: ClusterFile, arguments: Sequence[str], *, shown: bool = False) -> str:
    """A script that is `shown` and not run lacks the passwords and queries of its URLs."""
    arguments = list(map(public, arguments)) if shown else arguments
    commands = [f"cd {shlex.quote(str(Path.cwd()))} || exit 1", _python(cluster, "ppsd_dask", arguments)]
    return _script(cluster, "driver", 1, cluster.driver_memory, cluster.driver_walltime or cluster.walltime, commands)
