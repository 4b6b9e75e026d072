"""Call SLURM's own programs. `ppsd submit` needs these and nothing of Dask."""

import itertools
import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import NamedTuple

from ...errors import PpsdError, reason, writing
from ...storage.permissions import PRIVATE
from ..cluster_file import ClusterFile
from .job_scripts import work_folder

# A user's defaults for these programs would filter our jobs out of a list, or spare them when we cancel them.
_FILTERS = ("SQUEUE_", "SCANCEL_")
# And these would make sbatch wait for a job's end, or start many for one.
_OTHER_WAYS = ("SBATCH_WAIT", "SBATCH_ARRAY_INX")
# Some sites' sbatch prints notices too, or is a wrapper that ignores --parsable.
_JOB = re.compile(r"^\s*(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$", re.MULTILINE)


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
    """A job's number means something only on its own cluster. That is None for the one that we are on."""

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


def prepare(cluster: ClusterFile) -> Path:
    """SLURM fails a job in silence if its log folder is missing."""
    folder = work_folder(cluster)
    with writing(folder):
        folder.mkdir(PRIVATE, parents=True, exist_ok=True)
    return folder
