import shlex
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask import SettingsError
from ppsd_dask.clusters.cluster_file import ClusterFile, read_cluster_file
from ppsd_dask.clusters.slurm import driver_script, lifetime, worker_script

EXAMPLES = Path(__file__).parents[2] / "cluster"


def read(text):
    return read_cluster_file(text.encode())


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
@given(
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\r\n", "\r", "\n\n", " \t\n"]),
)
def test_examples_read_the_same_however_they_were_saved(example, encoding, newline):
    assert read_cluster_file(example.read_text().replace("\n", newline).encode(encoding)) == read_cluster_file(
        str(example)
    )


@pytest.mark.parametrize(
    ("text", "seconds"), [("1:30:00", 5400), ("90", 5400), ("10:30", 630), ("2-1", 176400), ("1-0:01:01", 86461)]
)
def test_walltimes_mean_what_they_do_to_slurm(text, seconds):
    assert read(f"type: slurm\nwalltime: {text}").walltime == seconds


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("partiton: a", "'partiton'; did you mean 'partition'"),
        ("jobs: {maximun: 3}", "did you mean 'maximum'"),
        ("cores: 0", "cores must be a whole number"),
        ("memory: 8", "such as 8GB"),
        ("account: a; reboot", "account must be a name"),
        ("cores: 1\ncores: 2", "twice"),
        ("version: 2", "newer"),
        ("workers: 2", "use jobs and cores"),
        ("cores: 2\ngpus: 4", "cores must be at least gpus"),
        ("gpus: a100", "gpus must be a whole number"),
        ("cores: [", "not valid YAML"),
    ],
)
def test_mistakes_are_named(line, message):
    with pytest.raises(SettingsError, match=message):
        read(f"type: slurm\n{line}")


@given(st.integers(60, 10**6))
def test_workers_retire_before_their_walltime(walltime):
    seconds, stagger = lifetime(walltime)
    assert walltime / 2 < seconds - stagger < seconds + stagger <= walltime - 20


def test_the_worker_script_holds_the_settings():
    config = read(
        "type: slurm\ncores: 4\nmemory: 2G\naccount: no\ninterface: ib0\n"
        "prologue:\n- module load x\ndirectives: [--qos=long]"
    )
    lines = worker_script(config, "tls://head:1", "w", Path("/k 1")).splitlines()
    directives = ["--cpus-per-task=4", "--mem=2048M", "--time=01:00:00", "--account=no", "--qos=long"]
    assert {"module load x", *(f"#SBATCH {each}" for each in directives)} <= set(lines)
    words = shlex.split(lines[-1])
    assert [words[words.index(flag) + 1] for flag in ("--interface", "--tls-key", "--nworkers")] == [
        "ib0",
        "/k 1/key.pem",
        "4",
    ]


@given(st.text(" '\"$`\\;&|*()#!\nab", min_size=1, max_size=10))
def test_arguments_reach_the_command_as_they_are(argument):
    script = driver_script(ClusterFile("slurm", python="/bin/echo"), [argument])
    assert (
        subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout
        == f"-m ppsd_dask {argument}\n"
    )


@pytest.mark.parametrize(
    "option", ["--gres=gpu:a100:2", "--gres gpu:2", "--gpus-per-node=2", "-G 2", "--mem-per-gpu=8G"]
)
def test_only_the_workers_ask_for_gpus(option):
    config = read(f"type: slurm\ngpus: 2\ndirectives:\n- {option}\n- {option} --qos=gpu")
    asked = {"#SBATCH --gres=gpu:2", "#SBATCH --cpus-per-task=2", f"#SBATCH {option}"}
    assert asked <= set(worker_script(config, "tls://head:1", "w", None).splitlines())
    plain = read("type: slurm\ndirectives: [--qos=gpu]")
    assert driver_script(config, []) == driver_script(plain, [])


def test_the_type_may_be_in_capitals():
    assert read("type: SLURM").type == "slurm"


def test_spaces_pasted_from_a_web_page_are_spaces():
    assert read("type:\u00a0slurm\njobs:\n\u00a0\u00a0minimum:\u202f1\n  maximum: 4\u200b").jobs == (1, 4)


def test_a_missing_file_points_to_the_examples(ppsd):
    ppsd("submit", "--cluster", "c.yaml", "--", "restore", ".").assert_refused("c.yaml", "ppsd example", status=2)
