"""ppsd status"""

import json
from collections.abc import Iterator
from typing import Any

import click

from ..errors import SettingsError, printable, reading
from . import options


def _lines(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from ..datasets.records.watch import duration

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


@click.command()
@click.argument("output")
@options.json_option
@click.option("--failed", "lists_failed", is_flag=True, help="Print the inputs that failed, as a file for --list.")
def status(output: str, as_json: bool, lists_failed: bool) -> None:
    """Tell how far the run into OUTPUT is, from any node, during it or afterwards."""
    from ..datasets.finding.lists import as_list_line
    from ..datasets.records.status import read_status

    if as_json and lists_failed:
        raise SettingsError("give --json or --failed, not both")
    with reading(output):
        found, failed = read_status(output)
    if as_json:
        print(json.dumps(found | {"failed": failed}, indent=2))
    elif lists_failed:
        click.echo("".join(f"{as_list_line(name)}\n" for name in sorted(failed)).encode(), nl=False)
    else:
        print("\n".join(f"{label:10} {text}" for label, text in _lines(found)))
