import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import zarr
from PIL import Image

import ppsd_dask
from ppsd_dask.clusters import Runner, no_progress
from ppsd_dask.clusters.cluster_runner import ClusterRunner
from ppsd_dask.codecs import parse_codec
from ppsd_dask.engine.paper import jacobian_graph
from ppsd_dask.engine.paper.checkpoint import Checkpoint
from ppsd_dask.engine.paper.jacobian_graph import Chunking, JacobianStep, shards_by_task
from ppsd_dask.solver.admm import State
from ppsd_dask.solver.paper.parameters import PaperSettings, choose_parameters
from tests.support import contents, grey, started, wait_for, write
from workflows.pictures import saved

THREE = {"method": "paper", "paper": PaperSettings(iterations=3, stop_on_rise=False)}
DATA = saved(grey(90, 100), "JPEG", quality=15)


def test_the_distributed_jacobian_is_the_column_by_column_one(client, tmp_path):
    codec, x = parse_codec("jpeg:quality=30"), np.float32(grey(16, 16))
    parameters = choose_parameters(codec, 1, PaperSettings())
    step = JacobianStep(x, codec, parameters, 0, Checkpoint(tmp_path / "c", "", 0), Runner(), no_progress)
    found = zarr.open_array(ClusterRunner(client).complete(step.linearise(State.start(x)))[0])[:].reshape(
        2, 2, 8, 8, 8, 8
    )
    for y, column in np.ndindex(x.shape):
        unit = np.zeros_like(x)
        unit[y, column] = 1
        slopes = [np.subtract(*codec(np.array([x + d * unit, x - d * unit]))) / (2 * d) for d in 13.5 * np.arange(1, 6)]
        block = np.mean(slopes, axis=0)[y // 8 * 8 :, column // 8 * 8 :][:8, :8]
        np.testing.assert_allclose(found[y // 8, column // 8, y % 8, column % 8], block, atol=1e-5)


@pytest.mark.parametrize("side", [64, 256, 2048])
def test_large_blocks_are_solved_singly_and_probed_in_few_columns(side):
    layout = Chunking.of((side, side), choose_parameters(parse_codec("hevc:qp=30"), 1, PaperSettings()))
    assert layout.chunks[0] == 1
    assert layout.chunks[1] * side * side <= max(2**19, 4 * side * side)
    assert len(layout.spans(1)) <= 1500


@pytest.mark.parametrize(("workers", "most_tasks"), [(1, 1500), (64, 1500), (256, 1280), (1000, 1096), (5000, 4096)])
def test_the_columns_are_shared_out_so_that_workers_end_together(workers, most_tasks):
    layout = Chunking.of((512, 512), choose_parameters(parse_codec("hevc:qp=30"), 1, PaperSettings()), workers)
    tasks, loads = list(shards_by_task(layout.spans(1), workers)), np.zeros(workers)
    assert [shard for task in tasks for shard in task] == layout.spans(1)
    for task in tasks:
        loads[loads.argmin()] += task[-1].stop - task[0].start
    assert loads.max() <= max(np.ceil(4096 / workers), 1.05 * 4096 / workers)
    assert len(tasks) <= most_tasks


@pytest.mark.parametrize("spec", ["hevc:qp=34,preset=ultrafast", "jpeg2000:bpp=1"])
def test_the_result_is_the_same_for_any_number_of_workers(spec):
    decoded = parse_codec(spec)(np.float32([grey(20, 28)]))[0]
    options = {"codec": spec, "method": "paper", "paper": PaperSettings(iterations=1, block=(4, 8), steps=(0.3,))}
    one, many = (ppsd_dask.restore(decoded, workers=workers, **options).image for workers in (1, 5))
    np.testing.assert_array_equal(one, many)


def test_only_what_a_checkpoint_wrote_is_removed(tmp_path):
    def add_a_note(_state):
        (next(tmp_path.glob("ppsd-*")) / "0" / "note.txt").write_text("mine")

    ppsd_dask.restore(DATA, scratch=tmp_path, callback=add_a_note, **THREE)
    assert sorted(each.name for each in tmp_path.rglob("*") if each.is_file()) == ["note.txt", "zarr.json"]


def test_a_folder_with_a_checkpoints_name_is_left_alone(tmp_path):
    names = []
    ppsd_dask.restore(DATA, scratch=tmp_path, callback=lambda _: names.extend(tmp_path.glob("ppsd-*")), **THREE)
    (theirs := names[0] / "0" / "state-1").mkdir(parents=True)
    (theirs / "thesis.txt").write_text("mine")
    ppsd_dask.restore(DATA, scratch=tmp_path, **THREE)
    assert contents(tmp_path) == {str((theirs / "thesis.txt").relative_to(tmp_path)): b"mine"}


@pytest.mark.slow
def test_threads_and_processes_agree_even_if_a_worker_is_killed(client, tmp_path):
    expected = ppsd_dask.restore(DATA, **THREE).image
    victim = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor() as pool:
        running = pool.submit(ppsd_dask.restore, DATA, client=client, scratch=tmp_path, **THREE)
        wait_for(lambda: list(tmp_path.glob("*/0/jacobian-*/c.*")), pause=0.002)
        os.kill(victim, signal.SIGKILL)
        np.testing.assert_array_equal(running.result().image, expected)
    assert not list(tmp_path.iterdir())


def test_a_resumed_run_keeps_finished_columns_and_redoes_damaged_ones(tmp_path):
    probe, probed = jacobian_graph.probe_columns, []

    def counted(codec, x, columns, parameters):
        probed.append(columns)
        if len(probed) == 8 + 6:
            raise KeyboardInterrupt
        return probe(codec, x, columns, parameters)

    with mock.patch.object(jacobian_graph, "probe_columns", counted):
        with pytest.raises(KeyboardInterrupt):
            ppsd_dask.restore(DATA, scratch=tmp_path, workers=1, **THREE)
        next(tmp_path.glob("*/0/jacobian-1/c.0.*.0")).write_bytes(b"damage")
        result = ppsd_dask.restore(DATA, scratch=tmp_path, workers=1, **THREE)
    assert len(probed) == 14 + (3 + 1) + 8
    np.testing.assert_array_equal(result.image, ppsd_dask.restore(DATA, **THREE).image)


@pytest.mark.slow
def test_the_same_command_resumes_after_a_kill(ppsd):
    Path("a.jpg").write_bytes(DATA)
    command = "restore", "a.jpg", "--method", "paper", "--no-stop-on-rise", "--tolerance", 0
    with started(*command, "--scratch", "scratch"):
        wait_for(lambda: list(Path("scratch").glob("*/0/jacobian-2")))
    assert not Path("a.restored.png").exists()
    assert ppsd(*command, "--scratch", "scratch").status == ppsd(*command, "-o", "whole.png").status == 0
    assert Path("a.restored.png").read_bytes() == Path("whole.png").read_bytes()
    assert not list(Path("scratch").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("where", ["threads", "cluster", "full disk"])
def test_images_that_share_the_workers_get_the_results_that_they_get_alone(ppsd, request, where):
    other = saved(grey(40, 48), "JPEG", quality=30)
    write({"in/a.jpg": DATA, "in/a-copy.jpg": DATA, "in/b.jpg": other, "in/cut.jpg": DATA[:-99]})
    runs_on = {"client": request.getfixturevalue("client")} if where == "cluster" else {"workers": 2}
    options, most_open = {"method": "paper", "paper": PaperSettings(iterations=2), "scratch": "scratch"}, []
    save, room = Checkpoint.save, 3_600_000 if where == "full disk" else 10**12  # which holds one checkpoint

    def counted(*arguments):
        most_open.append(len(list(Path("scratch").glob("ppsd-*"))))
        save(*arguments)

    with (
        mock.patch.object(Checkpoint, "save", counted),
        mock.patch("shutil.disk_usage", lambda _: mock.Mock(free=room)),
    ):
        summary = ppsd_dask.restore_files("in", "out", **options, **runs_on)
    assert summary.counts == {"restored": 3, "failed": 1}
    assert max(most_open) == (1 if where == "full disk" else 2)
    for name, data in {"a": DATA, "a-copy": DATA, "b": other}.items():
        np.testing.assert_array_equal(Image.open(f"out/{name}.png"), ppsd_dask.restore(data, **options).image)
    assert not list(Path("scratch").iterdir())


def test_scratch_space_is_checked_first(tmp_path):
    with (
        mock.patch("shutil.disk_usage", return_value=mock.Mock(free=1000)),
        pytest.raises(ppsd_dask.OutputError, match="scratch space"),
    ):
        ppsd_dask.restore(DATA, scratch=tmp_path, **THREE)
    assert not list(tmp_path.iterdir())


def test_images_that_share_a_cluster_have_about_three_like_tasks_for_each_worker():
    shards = [slice(each, each + 1) for each in range(4096)]
    tasks = list(shards_by_task(shards, 1000, images=4))
    assert [shard for task in tasks for shard in task] == shards
    assert {len(task) for task in tasks[:-1]} == {5}
