"""Call SLURM's own programs. `ppsd submit` needs these and nothing of Dask."""

import subprocess
from pathlib import Path

from ...errors import PpsdError, reason, writing
from ..cluster_file import ClusterFile
from .job_scripts import work_folder


def call_slurm(command: list[str], script: str | None = None) -> str:
    try:
        done = subprocess.run(
            command, input=script, capture_output=True, text=True, errors="surrogateescape", check=False
        )
    except OSError as error:
        raise PpsdError(f"{command[0]} cannot be run ({reason(error)}); is this a SLURM cluster?") from error
    if done.returncode:
        raise PpsdError(f"{command[0]} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def prepare(cluster: ClusterFile) -> Path:
    """SLURM fails a job in silence if its log folder is missing."""
    folder = work_folder(cluster)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder
