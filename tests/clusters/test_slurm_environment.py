import asyncio

from ppsd_dask.clusters.slurm.commands import call_slurm
from ppsd_dask.clusters.slurm.workers import _Job


def test_a_users_filters_do_not_reach_slurms_programs(monkeypatch):
    hiding = {"SQUEUE_PARTITION": "other", "SQUEUE_STATES": "PD", "SCANCEL_NAME": "other", "SBATCH_WAIT": "1"}
    needed = {"SBATCH_ACCOUNT": "ours", "SLURM_CONF": "slurm.conf"}
    for name, value in (hiding | needed).items():
        monkeypatch.setenv(name, value)
    for printed in (call_slurm(["env"]), asyncio.run(_Job._call(["env"]))):
        assert {line.partition("=")[0] for line in printed.splitlines()} & {*hiding, *needed} == set(needed)
