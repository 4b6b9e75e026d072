import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ppsd_dask import SettingsError
from ppsd_dask.clusters import ProcessRunner, Runner, RunnerOptions, ThreadRunner, as_tasks, call
from ppsd_dask.clusters.cluster_runner import ClusterRunner
from ppsd_dask.clusters.tasks import Attempt, Backlog, Task, WorkerDiedError, calls_of, run_bundle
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


def sums_in_rounds(texts, log):
    """Adds up each list of texts in a round of its own."""
    totals = []
    try:
        for each in texts:
            numbers = []
            yield (Task(int, (text,), numbers.append) for text in each)
            totals.append((yield from call(sum, numbers)))
    finally:
        log.append(totals)
    return totals


def test_a_round_begins_when_the_one_before_is_done(runner):
    assert runner.complete(sums_in_rounds(["1" * 200, "", "23"], [])) == [200, 0, 5]


def test_rounds_share_a_runner_and_fail_alone(runner):
    results, errors, log = [], [], []
    jobs = [sums_in_rounds(texts, log) for texts in (["1" * 90, "2"], ["3", "1" * 9 + "x" * 900, "4"], [], ["", "5"])]
    runner.run(task for job in jobs for task in as_tasks(job, results.append, errors.append))
    assert (sorted(results), [type(each) for each in errors]) == ([[], [0, 5], [90, 2]], [ValueError])
    assert sorted(log) == [[], [0, 5], [3], [90, 2]]


@pytest.mark.parametrize("fails_in", ["task", "callback", "iterator"])
def test_a_failed_round_ends_only_when_none_of_its_tasks_is_out(fails_in):
    def tasks():
        yield Task(abs, (1,))
        yield Task(int, ("x" if fails_in == "task" else "1",), lambda _: int("x") if fails_in == "callback" else None)
        yield Task(abs, (3,))
        raise ValueError

    errors, rounds = [], (each for each in [tasks()])
    stream = as_tasks(rounds, failed=errors.append)
    backlog = Backlog(stream)
    first, *others = [backlog.take(1, 0) for _ in range(3 if fails_in == "iterator" else 2)]
    for bundle in others:
        backlog.settle(bundle, run_bundle(calls_of(bundle), 0))
    assert not errors and not backlog.take(1, 0)
    backlog.settle(first, run_bundle(calls_of(first), 0))
    assert [type(each) for each in errors] == [ValueError]


def test_closing_a_stream_stops_the_work(runner):
    results = []
    stream = runner.stream(Task(abs, (n,), results.append) for n in range(10**6))
    next(stream)
    stream.close()
    assert 0 < len(results) < 60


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


@pytest.mark.slow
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


def test_each_local_worker_sees_one_gpu(tmp_path, monkeypatch):
    (file := tmp_path / "c.yaml").write_text("type: local\ngpus: 2\nworkers: 4")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    with pytest.raises(SettingsError, match="names 1"), RunnerOptions(cluster=file).open():
        pass
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7,9")
    with RunnerOptions(cluster=file).open() as runner:
        assert sorted(runner.client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["5", "7"]
        assert list(runner.client.nthreads().values()) == [2, 2]


@pytest.mark.slow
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
