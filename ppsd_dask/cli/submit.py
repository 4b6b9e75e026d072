"""ppsd submit"""

import click

from ..errors import SettingsError, printable
from . import options
from .restore import make_plan, restore
from .terminal import say


@click.command()
@click.option("--cluster", required=True, metavar="FILE.yaml", help="A cluster file of type slurm.")
@click.option("--dry-run", is_flag=True, help="Print the driver's and the workers' scripts, and submit nothing.")
@click.argument("command", nargs=-1, required=True, metavar="-- restore ...")
def submit(cluster: str, dry_run: bool, command: tuple[str, ...]) -> None:
    """Run a restore command as a SLURM job, so that you can log out. Prints the job's id."""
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
    options.settings_from(given)
    make_plan(given)
    script = driver_script(config, ["restore", f"--cluster={cluster}", *command[1:]])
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
