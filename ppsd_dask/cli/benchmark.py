"""ppsd benchmark"""

import json
import re
from typing import Any

import click

from . import options
from .tables import print_table


def _counts(text: str) -> list[int]:
    if not re.fullmatch(r"[1-9][0-9]*(, ?[1-9][0-9]*)*", text):
        raise ValueError("write it as 1,2,4")
    return [int(each) for each in text.split(",")]


@click.command()
@click.argument("inputs", nargs=-1, metavar="[INPUT...]")
@click.option(
    "--work",
    "works",
    multiple=True,
    type=click.Choice(("dataset", "slide", "jacobian")),
    help="What to time; it may be repeated. Default: all three.",
)
@click.option(
    "--workers", type=_counts, metavar="1,2,4", help="Default: powers of two, up to the machine's or cluster's size."
)
@click.option("--weak", is_flag=True, help="Let the work grow with the workers.")
@click.option("--cluster", metavar="FILE.yaml", help="Use local worker processes or SLURM jobs, and not threads.")
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, metavar="N", help="Runs for each row.")
@click.option("--size", type=click.IntRange(1), default=1, metavar="N", help="Do N times the work.")
@click.option("--scratch", metavar="FOLDER", help="The storage to work on, which all nodes see.")
@click.option("-o", "--output", metavar="FILE.csv", help="Write the rows.")
@click.option("--report", metavar="FILE.html", help="Write a page with plots.")
@click.option("--overwrite", is_flag=True, help="Replace an existing table or report.")
@options.json_option
def benchmark(as_json: bool, **given: Any) -> None:
    """Measure how much faster more workers are, on drawn pictures or a sample of INPUT."""
    from ..api.benchmarks import run_benchmark
    from ..evaluation.scaling.report import as_text

    rows = run_benchmark(**given)
    if as_json:
        print(json.dumps({"results": rows}, indent=2))
    else:
        print_table(as_text(rows), names=1)
