import csv
import dataclasses
import json
from pathlib import Path
from unittest import mock

import pytest

from ppsd_dask import storage
from ppsd_dask.clusters import Runner, Task, tasks
from ppsd_dask.clusters.cluster_file import ClusterFile
from ppsd_dask.evaluation.scaling import sampler, workloads
from ppsd_dask.evaluation.scaling.measuring import SHARES, Benchmark, Run, resized, usual_counts
from tests.support import contents, photo, write
from workflows.pictures import saved

SLURM = ClusterFile("slurm", jobs=(1, 3), cores=8, memory=16000)


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(workloads, "_TILE", 32)
    monkeypatch.setattr(workloads, "SIDE", 32)


def test_a_sample_of_the_users_files_gives_a_table_and_a_page_and_leaves_nothing_else(ppsd, small):
    write({"in/a.jpg": saved(photo(40, 48), "JPEG", quality=20), "in/bad.jpg": b"\xff\xd8\xff", "in/notes.txt": b"hi"})
    before, works = contents(Path("in")), ("--work", "dataset", "--work", "slide", "--workers", "2,1", "--weak")
    finished = ppsd("benchmark", "in", *works, "--repeats", 1, "--scratch", "s", "-o", "t.csv", "--report", "t.html")
    assert finished.status == 0, finished.err
    assert "bad.jpg" in finished.err
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [(row["work"], row["workers"], row["megapixels"]) for row in rows] == [
        ("dataset", "1", "0.002"),
        ("dataset", "2", "0.004"),
        ("slide", "1", "0.004"),
        ("slide", "2", "0.008"),
    ]
    assert all(sum(float(row[name]) for name in SHARES) == pytest.approx(1, abs=0.003) for row in rows)
    assert Path("t.html").read_text().count('class="plot"') == 2
    assert (contents(Path("in")), list(Path("s").iterdir())) == (before, [])
    ppsd("benchmark", "-o", "t.csv").assert_refused("already exists")


@pytest.mark.slow
def test_the_jacobian_on_a_worker_process(ppsd, monkeypatch):
    monkeypatch.setattr(workloads, "_shape", lambda *_: (32, 32))
    monkeypatch.setattr(workloads, "_HEVC", "jpeg:quality=20")
    Path("c.yaml").write_text("type: local\nworkers: 1")
    finished = ppsd("benchmark", "--work", "jacobian", "--cluster", "c.yaml", "--repeats", 1, "--json")
    [row] = json.loads(finished.out)["results"]
    assert (row["workers"], row["runs_on"], row["efficiency"]) == (1, "local", 1)
    assert min(row["compute"], row["scheduler"], row["startup_seconds"]) > 0


@pytest.mark.parametrize(("is_weak", "expected"), [(False, (2, 0.5)), (True, (8, 2))])
def test_speedup_and_efficiency_are_against_the_fewest_workers(is_weak, expected):
    benchmark = Benchmark(["slide"], [2, 8], is_weak, 3, 1, None, None, "", Path())
    row = benchmark._row("slide", 8, [Run(each, (1, 0, 0, 0), 1) for each in (9, 4, 5)], {"seconds": 10})
    assert (row["speedup"], row["efficiency"]) == expected
    assert (row["seconds_min"], row["seconds"], row["seconds_max"]) == (4, 5, 9)


@pytest.mark.parametrize(("workers", "jobs", "cores"), [(1, 1, 1), (4, 1, 4), (12, 2, 6), (24, 3, 8), (11, 11, 1)])
def test_slurm_jobs_add_up_to_the_workers(workers, jobs, cores):
    expected = dataclasses.replace(SLURM, workers=workers, jobs=(jobs, jobs), cores=cores, memory=2000 * cores)
    assert resized(SLURM, workers) == expected


def test_the_usual_counts_end_at_the_clusters_size():
    assert usual_counts(SLURM) == [1, 2, 4, 8, 16, 24]
    assert [usual_counts(ClusterFile("local", workers=each)) for each in (1, 4)] == [[1], [1, 2, 4]]


def test_the_meter_counts_no_more_bundles_than_workers():
    counted = tasks.WorkerTime(2, _since=0)
    with mock.patch.object(tasks, "time", mock.Mock(perf_counter=iter([1, 3, 7, 8]).__next__)):
        for change in (3, -2, -1, 0):
            counted.count_bundles(change)
    assert counted.offered == 2 * 2 + 4


def test_the_sampler_tells_storage_from_compute_and_sees_only_tasks():
    class Name:
        def __fspath__(self):
            seen.append(sampler.look())
            return "a"

    seen = [sampler.look()]
    Runner().run([Task(Name().__fspath__), Task(storage.normalise, (Name(),))])
    assert seen == [{}, {"compute": 1}, {"storage": 1}]


@pytest.mark.parametrize("workers", ["0", "1,,2", "two", ""])
def test_wrong_counts(ppsd, workers):
    ppsd("benchmark", "--workers", workers).assert_refused("1,2,4", status=2)


def test_submit_checks_a_benchmark_and_passes_its_counts_on(ppsd):
    Path("c.yaml").write_text("type: slurm")
    submit = "submit", "--cluster", "c.yaml", "--dry-run", "--", "benchmark"
    assert "ppsd_dask benchmark --cluster=c.yaml --workers 1,2\n" in ppsd(*submit, "--workers", "1,2").out
    ppsd(*submit, "-o", "c.yaml").assert_refused("already exists")
