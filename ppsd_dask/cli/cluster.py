"""ppsd example, ppsd submit and ppsd status."""

import json
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import cloup

from .. import clusters
from ..api.files import restore_files
from ..datasets.inputs import as_list_line
from ..datasets.outcomes import duration
from ..datasets.status import read_status
from ..errors import PpsdError, SettingsError, printable, public, reading
from . import options
from .terminal import say

_EXAMPLES = Path(clusters.__file__).with_name("example_files")  # in a checkout, a link to cluster/
_COMMANDS = ("restore", "survey", "evaluate", "benchmark")


def _purpose(path: Path) -> str:
    """Return the first sentence of an example's first comment."""
    comment = next(line for line in path.read_text(encoding="utf-8").splitlines() if line.startswith("# "))
    return comment.removeprefix("# ").partition(". ")[0].removesuffix(".")


@cloup.command(epilog=options.examples("clusters", "ppsd example", "ppsd example slurm.yaml > slurm.yaml"))
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """Print a cluster file or a job script to start from.

    Without NAME, list them.
    """
    if not _EXAMPLES.is_dir():
        raise PpsdError("the examples are missing: ppsd was installed from a checkout that has no symbolic links")
    files = {path.name: path for path in sorted(_EXAMPLES.iterdir()) if path.suffix in (".yaml", ".sbatch", ".sh")}
    if name is None:
        for each, path in files.items():
            click.echo(f"{each:{max(map(len, files))}}  {_purpose(path)}")
    elif found := files.get(name.removeprefix("cluster/")):
        click.echo(found.read_bytes(), nl=False)
    else:
        raise SettingsError(f"{printable(name)}: no such example; choose from {', '.join(files)}")


def _checked(context: click.Context, name: str, arguments: list[str], cluster: str) -> dict[str, Any]:
    """Parse and check the submitted command, so that a wrong call fails now and not after its wait in the queue."""
    group: Any = context.find_root().command
    if name not in _COMMANDS or name not in group.commands:
        raise SettingsError(
            f"submit runs one of {', '.join(_COMMANDS)}: ppsd submit --cluster FILE.yaml -- restore ..."
        )
    given = group.commands[name].make_context(name, arguments).params
    # A benchmark's --workers are the sizes that it tries.
    taken = ("cluster",) if name == "benchmark" else ("workers", "scheduler", "cluster")
    if any(given.get(each) is not None for each in taken):
        raise SettingsError("the submitted command takes its workers from submit's --cluster")
    if "-" in (*given.get("inputs", ()), *given.get("originals", ()), given.get("output")):
        raise SettingsError("a submitted command has no pipes: name its input and output")
    given["cluster"] = cluster
    if name == "restore":
        restore_files(**options.keywords_from(given), check_only=True)
    elif name == "benchmark":
        from ..api.evaluation import run_benchmark

        run_benchmark(**{key: value for key, value in given.items() if key != "as_json"}, check_only=True)
    return given


@cloup.command(
    epilog=options.examples(
        "clusters",
        "ppsd submit --cluster slurm.yaml --dry-run -- restore photos -o restored",
        "ppsd submit --cluster slurm.yaml -- restore slide.svs -o slide.zarr",
    ),
    context_settings={"allow_interspersed_args": False},  # so that a forgotten -- does no harm
)
@click.option(
    "--cluster",
    type=options.PATH,
    required=True,
    metavar="FILE.yaml",
    help="A cluster file of type slurm; see ppsd example.",
)
@click.option("--dry-run", is_flag=True, help="Print the driver's and the workers' scripts, and submit nothing.")
@click.argument("command", type=options.PATH, nargs=-1, required=True, metavar="-- COMMAND ...")
@click.pass_context
def submit(context: click.Context, cluster: str, dry_run: bool, command: tuple[str, ...]) -> None:
    """Run a command as a SLURM job, so that you can log out.

    COMMAND is restore, survey, evaluate or benchmark, with its flags. The job's id is printed.
    """
    from ..clusters.cluster_file import read_cluster_file
    from ..clusters.slurm import driver_script, make_work_folder, submit_script, work_folder, worker_script

    config = read_cluster_file(cluster)
    if config.type != "slurm":
        raise SettingsError(f"{printable(cluster)}: submit needs type: slurm")
    name, *arguments = command
    given = _checked(context, name, list(arguments), cluster)
    watched = (given["record"] or given["output"]) if name == "restore" else None
    if name == "restore" and not watched:  # results beside their inputs have no folder in which to keep a record
        watched = f"{work_folder(config)}/run-{time.strftime('%Y%m%d-%H%M%S')}.jsonl"
        arguments.insert(0, f"--record={watched}")
    script = driver_script(config, [name, f"--cluster={cluster}", *arguments], shown=dry_run)
    if dry_run:
        keys = work_folder(config) / "keys-RUN" if config.tls else None
        click.echo(
            f"{script}\n{worker_script(config, 'SCHEDULER', 'NAME', keys)}".encode(errors="surrogateescape"), nl=False
        )
        return
    folder = make_work_folder(config)
    job = submit_script(script)
    print(job)
    say(f"submitted job {job}; its log is {printable(folder)}/driver-{job}.log")
    if watched:
        say(f"to see how far it is: ppsd status {printable(shlex.quote(public(watched)))}")


def _status_lines(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    advice = "; the same command goes on from here" if status["state"] == "interrupted" else ""
    yield "state", status["state"] + advice
    yield (
        "files",
        ", ".join(f"{count:,} {name}" for name, count in status["counts"].items() if count or name == "failed"),
    )
    yield "remaining", "not known" if status["remaining"] is None else f"{status['remaining']:,}"
    if shards := status.get("shards"):
        yield "shards", f"{shards['of']}, of which {shards['not_started']} have not started"
    if status["files_per_second"]:
        yield (
            "rate",
            "{files_per_second:.3g} files and {megapixels_per_second:.3g} megapixels a second".format(**status),
        )
    if status["seconds_left"] is not None:
        yield "time left", f"about {duration(status['seconds_left'])}"
    if status["driver_alive"]:
        yield "workers", str(status["workers"])
    else:
        yield "driver", "not running"
    for driver in status["drivers"][:10]:
        step = (
            "; {done:,} of {total:,} {unit}".format(**driver["step"])
            if driver["step"] and driver["step"]["total"]
            else ""
        )
        yield "driver", printable(f"alive, process {driver['pid']} on {driver['host']}{step}")


@cloup.command(epilog=options.examples("runs", "ppsd status restored", "ppsd status restored --failed > failed.txt"))
@click.argument("output", type=options.PATH)
@options.as_json
@click.option("--failed", "lists_failed", is_flag=True, help="Print the inputs that failed, as a file for --list.")
def status(output: str, as_json: bool, lists_failed: bool) -> None:
    """Tell how far a run is, and which inputs failed.

    OUTPUT is what the run was given as -o or --record. It works from any node, during the run or afterwards.
    """
    if as_json and lists_failed:
        raise SettingsError("give --json or --failed, not both")
    with reading(output):
        found, failed = read_status(output)
    if as_json:
        print(json.dumps(found | {"failed": failed}, indent=2))
    elif lists_failed:
        click.echo("".join(f"{as_list_line(name)}\n" for name in sorted(failed)).encode(), nl=False)
    else:
        print("\n".join(f"{label:10} {text}" for label, text in _status_lines(found)))
