"""ppsd submit"""

import shlex
import time
from typing import Any

import click

from ..errors import SettingsError, printable, public
from . import options
from .terminal import say

_COMMANDS = ("restore", "survey", "evaluate", "benchmark")


def _checked(context: click.Context, name: str, arguments: list[str]) -> dict[str, Any]:
    """A wrong call should fail now, and not after its wait in the queue."""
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
    if name == "restore":
        from ..api.files import restore_files

        restore_files(**options.keywords_from(given), check_only=True)
    elif name == "benchmark":
        from ..api.benchmarks import run_benchmark

        run_benchmark(**{key: value for key, value in given.items() if key != "as_json"}, check_only=True)
    return given


@click.command()
@click.option("--cluster", required=True, metavar="FILE.yaml", help="A cluster file of type slurm.")
@click.option("--dry-run", is_flag=True, help="Print the driver's and the workers' scripts, and submit nothing.")
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND ...")
@click.pass_context
def submit(context: click.Context, cluster: str, dry_run: bool, command: tuple[str, ...]) -> None:
    """Run restore, survey, evaluate or benchmark as a SLURM job, so that you can log out. Prints the job's id."""
    from ..clusters.cluster_file import read_cluster_file
    from ..clusters.slurm import driver_script, make_work_folder, submit_script, work_folder, worker_script

    config = read_cluster_file(cluster)
    if config.type != "slurm":
        raise SettingsError(f"{printable(cluster)}: submit needs type: slurm")
    name, *arguments = command
    given = _checked(context, name, list(arguments))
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
