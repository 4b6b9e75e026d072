"""Call SLURM's own programs. `ppsd submit` needs these and nothing of Dask."""

import os
import subprocess
from pathlib import Path

from ...errors import PpsdError, reason, writing
from ..cluster_file import ClusterFile
from .job_scripts import work_folder

# A user's defaults for these programs would filter our jobs out of a list, or spare them when we cancel them.
_FILTERS = ("SQUEUE_", "SCANCEL_")
# And these would make sbatch wait for a job's end, or start many for one.
_OTHER_WAYS = ("SBATCH_WAIT", "SBATCH_ARRAY_INX")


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


def prepare(cluster: ClusterFile) -> Path:
    """SLURM fails a job in silence if its log folder is missing."""
    folder = work_folder(cluster)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder
