import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ppsd_dask.clusters.cluster_runner import ClusterRunner
from ppsd_dask.clusters.runner import ProcessRunner, Runner, ThreadRunner
from ppsd_dask.clusters.tasks import Attempt, Backlog, Task, WorkerDiedError
from tests.support import started, wait_for
from workflows.datasets import write_slide


@pytest.fixture(params=["inline", "threads", "cluster"])
def runner(request, client):
    return {"inline": Runner(), "threads": ThreadRunner(2), "cluster": ClusterRunner(client)}[request.param]


def test_submission_is_bounded(runner):
    results, waiting = [], []
    runner.run(waiting.append(n - len(results)) or Task(abs, (-n,), results.append) for n in range(3000))
    assert sorted(results) == list(range(3000))
    assert max(waiting) < 600


def test_a_task_may_give_rise_to_more(runner):
    leaves = []

    def branch(depth):
        return leaves.append(depth) if depth == 4 else [Task(abs, (depth + 1,), branch) for _ in range(2)]

    runner.run([Task(abs, (0,), branch)])
    assert leaves == [4] * 16


def test_a_failure_reaches_its_own_task_alone(runner):
    results, errors = [], []
    runner.run(Task(int, (text,), results.append, errors.append) for text in [*"1" * 50, "x", *"2" * 50])
    assert (sum(results), [type(each) for each in errors]) == (150, [ValueError])


def test_bundles_follow_the_measured_cost_and_shrink_at_the_end():
    backlog, sizes = Backlog(Task(abs, (0,)) for _ in range(400)), []
    while bundle := backlog.take(4, 1.0):
        sizes.append(len(bundle))
        backlog.settle(bundle, [Attempt(0, None, 0.125)] * len(bundle))
    assert (sizes[0], max(sizes), sizes[-1], sum(sizes)) == (1, 8, 1, 400)


def test_a_task_that_kills_its_process_is_given_up_and_the_rest_finish():
    calls, results, lost = [(abs, -1), (os._exit, 9), *[(abs, -2)] * 5], [], []
    ProcessRunner(2).run(Task(function, (value,), results.append, lost.append) for function, value in calls)
    assert (sorted(results), [type(each) for each in lost]) == ([1, 2, 2, 2, 2, 2], [WorkerDiedError])


def test_no_keys_stay_on_the_scheduler_however_a_run_ends(client):
    def interrupt(_):
        raise KeyboardInterrupt

    runner = ClusterRunner(client)
    runner.run([Task(len, ([1, 2],))])
    with pytest.raises(KeyboardInterrupt):
        runner.run(Task(time.sleep, (0.05,), interrupt) for _ in range(50))
    assert wait_for(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)), 20)


def test_a_scheduler_that_dies_is_one_line(ppsd):
    write_slide(Path("slide.tif"), 512, 512)
    options = "--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *options, "--scheduler-file", "s.json"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
        try:
            address = wait_for(lambda: Path("s.json").read_text().partition('"address": "')[2].partition('"')[0])
            with started("restore", "slide.tif", "-o", "out.zarr", "--scheduler", address) as driver:
                wait_for(Path("out.zarr.partial/0/zarr.json").exists)
                scheduler.send_signal(signal.SIGKILL)
                assert driver.wait(60) == 1
                lines = driver.stderr.read().splitlines()
        finally:
            scheduler.kill()
    assert len(lines) == 2, lines
    assert "connection to the scheduler was lost" in lines[1]


def test_the_dashboard_is_served_on_loopback():
    import socket
    import urllib.request

    from ppsd_dask.clusters.cluster_file import ClusterFile
    from ppsd_dask.clusters.start import local_cluster

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with local_cluster(ClusterFile("local", workers=1, dashboard_port=port)):
        page = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/status")
        assert b"Bokeh" in page.read()
