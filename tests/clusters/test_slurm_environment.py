"""What reaches SLURM's programs, which scripts stand in for."""

import os
from pathlib import Path

import pytest

from ppsd_dask import PpsdError
from ppsd_dask.clusters import RunnerOptions
from ppsd_dask.clusters.cluster_file import ClusterFile
from ppsd_dask.clusters.slurm import call_slurm, driver_script, make_work_folder, queued_jobs, submit_script
from tests.support import wait_for


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Each program notes its arguments, and prints what the variable PRINTS_<its name> holds."""
    monkeypatch.chdir(tmp_path)
    for name in ("sbatch", "squeue", "scancel"):
        Path(name).write_text(f'#!/bin/sh\necho "{name} $*" >> "{tmp_path}/calls"\nprintf "$PRINTS_{name}"\n')
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return lambda name: [line for line in Path("calls").read_text().splitlines() if line.startswith(name)]


def test_a_users_filters_do_not_reach_slurms_programs(monkeypatch):
    hiding = {"SQUEUE_PARTITION": "other", "SQUEUE_STATES": "PD", "SCANCEL_NAME": "other", "SBATCH_WAIT": "1"}
    needed = {"SBATCH_ACCOUNT": "ours", "SLURM_CONF": "slurm.conf"}
    for name, value in (hiding | needed).items():
        monkeypatch.setenv(name, value)
    assert {line.partition("=")[0] for line in call_slurm(["env"]).splitlines()} & {*hiding, *needed} == set(needed)


@pytest.mark.parametrize(
    ("printed", "directives", "job"),
    [
        ("42\n", (), ("42", None)),
        ("You have 1200 hours left.\n2026\n\n42;far\n", ("--clusters=near,far",), ("42", "far")),
        ("Maintenance on 3 May\nSubmitted batch job 42 on cluster far\n", (), ("42", "far")),
        ("42\n", ("-M far",), ("42", "far")),
    ],
)
def test_the_job_is_found_among_notices(calls, monkeypatch, printed, directives, job):
    monkeypatch.setenv("PRINTS_sbatch", printed)
    assert submit_script(driver_script(ClusterFile("slurm", directives=directives), [])) == job


def test_a_notice_alone_is_no_job(calls, monkeypatch):
    monkeypatch.setenv("PRINTS_sbatch", "You have 0 hours left.")
    with pytest.raises(PpsdError, match="no job id: You have 0 hours"):
        submit_script(driver_script(ClusterFile("slurm"), []))


def test_jobs_are_watched_and_cancelled_on_their_own_cluster(calls, monkeypatch):
    monkeypatch.setenv("PRINTS_sbatch", "7 days to go\n42;far\n")
    monkeypatch.setenv("PRINTS_squeue", "CLUSTER: far\n42\n")
    Path("c.yaml").write_text("type: slurm\nhost: 127.0.0.1\ntls: false\ndirectives: ['--clusters=near,far']")
    with RunnerOptions(cluster="c.yaml").open() as runner:
        wait_for(lambda: any(job.queued for job in list(runner.client.cluster.workers.values())))
    assert set(calls("scancel")) == {"scancel --clusters=far 42"}
    assert queued_jobs("far") == {("42", "far")}
    assert all("--clusters=far " in each for each in calls("squeue"))


def test_a_shown_script_has_no_secrets_and_the_work_folder_is_private(calls):
    config, arguments = ClusterFile("slurm"), ["https://me:hush@host/a.jpg?sig=hush", "--list=https://host/l?hush"]
    assert driver_script(config, arguments).count("hush") == 3
    assert "hush" not in driver_script(config, arguments, shown=True)
    assert make_work_folder(config).stat().st_mode & 0o777 == 0o700
