"""ppsd submit"""

import shlex
import time

import click

from ..errors import SettingsError, printable
from . import options
from .restore import restore
from .terminal import say


@click.command()
@click.option("--cluster", required=True, metavar="FILE.yaml", help="A cluster file of type slurm.")
@click.option("--dry-run", is_flag=True, help="Print the driver's and the workers' scripts, and submit nothing.")
@click.argument("command", nargs=-1, required=True, metavar="-- restore ...")
def submit(cluster: str, dry_run: bool, command: tuple[str, ...]) -> None:
    """Run a restore command as a SLURM job, so that you can log out. Prints the job's id."""
    from ..api.files import restore_files
    from ..clusters.cluster_file import read_cluster_file
    from ..clusters.slurm.commands import call_slurm, prepare
    from ..clusters.slurm.job_scripts import driver_script, work_folder, worker_script

    config = read_cluster_file(cluster)
    if config.type != "slurm":
        raise SettingsError(f"{printable(cluster)}: submit needs type: slurm")
    if command[0] != "restore":
        raise SettingsError("submit runs a restore command: ppsd submit --cluster FILE.yaml -- restore ...")
    # A wrong call should fail now, and not after its wait in the queue.
    given = restore.make_context("restore", list(command[1:])).params
    if any(given[name] is not None for name in ("workers", "scheduler", "cluster")):
        raise SettingsError("the submitted command takes its workers from submit's --cluster")
    if "-" in (*given["inputs"], given["output"]):
        raise SettingsError("a submitted command has no pipes: name its input and output")
    restore_files(**options.keywords_from(given), check_only=True)
    watched, record = given["record"] or given["output"], []
    if not watched:  # results beside their inputs have no folder in which to keep a record
        watched = f"{work_folder(config)}/run-{time.strftime('%Y%m%d-%H%M%S')}.jsonl"
        record = [f"--record={watched}"]
    script = driver_script(config, ["restore", f"--cluster={cluster}", *record, *command[1:]])
    if dry_run:
        keys = work_folder(config) / "keys-RUN" if config.tls else None
        click.echo(
            f"{script}\n{worker_script(config, 'SCHEDULER', 'NAME', keys)}".encode(errors="surrogateescape"), nl=False
        )
        return
    folder = prepare(config)
    job = call_slurm(["sbatch", "--parsable"], script).strip().partition(";")[0]
    print(job)
    say(f"submitted job {job}; its log is {printable(folder)}/driver-{job}.log")
    say(f"to see how far it is: ppsd status {printable(shlex.quote(watched))}")
