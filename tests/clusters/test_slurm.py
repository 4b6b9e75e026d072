"""On a real SLURM of four nodes, which the tests start on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from distributed import Client, Security

import ppsd_dask
from ppsd_dask.clusters import RunnerOptions
from ppsd_dask.clusters.cluster_file import ClusterFile
from ppsd_dask.clusters.slurm import call_slurm, cancel, driver_script, submit_script
from tests.support import contents, grey, program, started, wait_for
from workflows.datasets import write_photos, write_slide
from workflows.pictures import saved

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).parents[2] / "cluster" / "local-slurm.sh"
YAML = "type: slurm\nhost: 127.0.0.1\nwalltime: '10:00'\n"


def free_ports():
    for first in range(17000, 18000, 5):
        try:
            for port in range(first, first + 5):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return first
    raise OSError("no free ports")


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    program("slurmctld")
    folder = tmp_path_factory.mktemp("slurm")
    done = subprocess.run(
        ["bash", SCRIPT, "start", folder, str(free_ports())], capture_output=True, text=True, check=False
    )
    if done.returncode == 3:
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr
    with mock.patch.dict(os.environ, SLURM_CONF=str(folder / "slurm.conf")):
        yield
    subprocess.run(["bash", SCRIPT, "stop", folder], check=True)


def queue(*filters):
    return subprocess.run(
        ["squeue", "--noheader", "--format=%i", *filters], capture_output=True, text=True, check=True
    ).stdout.split()


def test_submit_restores_a_folder_under_awkward_names(ppsd, monkeypatch):
    Path('it\'s "a" $HOME 100%j').mkdir()
    monkeypatch.chdir('it\'s "a" $HOME 100%j')
    write_photos(Path("in $(x)"), 6, 64)
    Path("my cluster.yaml").write_text(YAML + "cores: 1")
    submitted = ppsd("submit", "--cluster", "my cluster.yaml", "--", "restore", "in $(x)", "-o", "out `y`")
    assert submitted.status == 0, submitted.err
    assert "ppsd status 'out `y`'" in submitted.err
    wait_for(lambda: not queue(), pause=0.2)
    assert "6 restored" in Path(f"ppsd-jobs/driver-{submitted.out.strip()}.log").read_text()
    ppsd("restore", "in $(x)", "-o", "here")
    assert contents(Path("out `y`")) == contents(Path("here"))
    assert not list(Path("ppsd-jobs").glob("keys-*"))


def test_column_tasks_spread_over_nodes_and_strangers_are_refused(ppsd):
    Path("c.yaml").write_text(YAML + "jobs: {minimum: 2, maximum: 3}")
    data, paper = (
        saved(grey(), "JPEG", quality=15),
        {"method": "paper", "paper": ppsd_dask.PaperSettings(iterations=3)},
    )
    with RunnerOptions(cluster="c.yaml").open() as runner:
        runner.client.wait_for_workers(2, 120)
        result = ppsd_dask.restore(data, client=runner.client, scratch="scratch", **paper)

        def node_if_it_probed(dask_worker):
            return (
                any(str(entry[0]).startswith("write_columns") for entry in dask_worker.state.log)
                and os.environ["SLURMD_NODENAME"]
            )

        assert len(set(filter(None, runner.client.run(node_if_it_probed).values()))) >= 2
        address = runner.client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        for target, security in ((address, Security.temporary()), (address.replace("tls", "tcp"), None)):
            with pytest.raises(OSError):
                Client(target, security=security, timeout=1)
    np.testing.assert_array_equal(result.image, ppsd_dask.restore(data, **paper).image)
    wait_for(lambda: not queue(), pause=0.2)


def test_a_cancelled_job_is_replaced_and_ctrl_c_cancels_the_rest(ppsd):
    write_slide(Path("slide.tif"), 1024, 2048)
    Path("c.yaml").write_text(YAML)
    command = "restore", "slide.tif", "--tile", 128, "--effort", "low"

    def written():
        return len(list(Path("out.zarr.partial").glob("0/c/0/*/*")))

    with started(*command, "-o", "out.zarr", "--cluster", "c.yaml") as driver:
        wait_for(written)
        (first,) = queue()
        subprocess.run(["scancel", first], check=True)
        wait_for(lambda: set(queue()) - {first}, pause=0.2)
        so_far = written()
        wait_for(lambda: written() > so_far)
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 130, driver.stderr.read()
        assert "Traceback" not in driver.stderr.read()
    assert not queue("--states=pending,running")
    wait_for(lambda: not queue(), pause=0.2)
    assert re.search(r"kept \d+ tiles", ppsd(*command, "-o", "out.zarr").err)
    ppsd(*command, "-o", "whole.zarr")
    assert contents(Path("out.zarr")) == contents(Path("whole.zarr"))


def test_each_worker_sees_one_of_its_jobs_gpus_and_the_driver_asks_for_none(ppsd):
    Path("c.yaml").write_text(YAML + "partition: gpu\ndriver_partition: main\ngpus: 2\ncores: 3")
    other = submit_script("#!/bin/sh\n#SBATCH --partition=gpu --gres=gpu:1 --output=/dev/null\nsleep 300")
    wait_for(lambda: queue("--states=running"), pause=0.2)
    with RunnerOptions(cluster="c.yaml").open() as runner:
        runner.client.wait_for_workers(2, 120)
        seen = runner.client.run(os.getenv, "CUDA_VISIBLE_DEVICES")
        assert {seen[address]: threads for address, threads in runner.client.nthreads().items()} == {"1": 2, "2": 1}
    cancel(other)
    write_photos(Path("in"), 3, 32)
    job = ppsd("submit", "--cluster", "c.yaml", "--", "restore", "in", "-o", "out", "--effort", "low").out.strip()
    assert call_slurm(["squeue", "--noheader", "--format=%P %b", f"--jobs={job}"]).split() == ["main", "N/A"]
    wait_for(lambda: not queue(), pause=0.2)
    assert "3 restored" in Path(f"ppsd-jobs/driver-{job}.log").read_text()


def test_the_cluster_file_beats_sbatch_variables(monkeypatch, tmp_path):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "3")
    monkeypatch.setenv("SBATCH_JOB_NAME", "other")
    config = ClusterFile("slurm", walltime=600, directives=("--hold",), work_folder=str(tmp_path), driver_memory=100)
    job = submit_script(driver_script(config, []))
    shown = call_slurm(["squeue", "--noheader", "--format=%j %l", f"--jobs={job}"])
    cancel(job)
    assert shown.split() == ["ppsd-driver", "10:00"]
    wait_for(lambda: not queue(), pause=0.2)


def test_a_job_that_slurm_refuses_is_one_line(ppsd):
    Path("c.yaml").write_text(YAML + "partition: nowhere")
    ppsd("restore", write_photos(Path("in"), 2, 16), "--cluster", "c.yaml").assert_refused("partition")


def test_three_shards_as_a_job_array_give_the_files_of_one_run_and_one_status(ppsd, monkeypatch):
    write_photos(Path("in"), 14, 32)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    small = "--array=0-2", "--cpus-per-task=1", "--mem=1G", "--time=5"
    subprocess.run(["sbatch", *small, SCRIPT.with_name("job-array.sbatch"), "in", "out"], check=True)
    wait_for(lambda: not queue(), pause=0.2)
    assert len(list(Path("out").glob("ppsd-run.shard-*-of-3.jsonl"))) == 3
    status = json.loads(ppsd("status", "out", "--json").out)
    assert (status["state"], status["counts"]["restored"], status["remaining"]) == ("finished", 14, 0)
    ppsd("restore", "in", "-o", "whole")
    assert contents(Path("out")) == contents(Path("whole"))


@pytest.mark.parametrize(
    ("arguments", "cause", "status"),
    [
        (("nothing.jpg", "-o", "out"), "no such file", 1),
        (("in", "-o", "c.yaml/out"), "cannot be written", 1),
        (("in", "-o", "out", "--shard", "3/3"), "I/N", 2),
    ],
)
def test_submit_checks_before_it_queues(ppsd, arguments, cause, status):
    write_photos(Path("in"), 2, 16)
    Path("c.yaml").write_text(YAML)
    ppsd("submit", "--cluster", "c.yaml", "--", "restore", *arguments).assert_refused(cause, status=status)
    assert not queue()
