"""ppsd evaluate and ppsd benchmark."""

import json
import re
from statistics import fmean
from typing import Any

import click

from ..engine.settings import METHODS
from ..errors import PpsdError, printable
from . import options
from .terminal import progress_bars, say


def _print_table(rows: list[list[str]], *, names: int) -> None:
    """Print rows in columns. The first `names` are set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        left, right = map(str.ljust, row[:names], widths), map(str.rjust, row[names:], widths[names:])
        print("  ".join([*left, *right]))


@click.command()
@click.argument("originals", nargs=-1, required=True, metavar="ORIGINAL...")
@click.option(
    "--codec",
    "codecs",
    multiple=True,
    required=True,
    metavar="SPEC",
    help="As in jpeg:quality=20, or a chain such as jpeg:quality=20+scale:factor=1.4. Repeat it to compare rates.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice(METHODS),
    multiple=True,
    default=["auto"],
    show_default=True,
    help="As for restore. Repeat it to compare methods.",
)
@click.option(
    "--model", "models", type=click.Path(), multiple=True, metavar="FILE", help="Also score this network. Repeat it."
)
@click.option(
    "--denoiser",
    "denoisers",
    multiple=True,
    default=["native"],
    metavar="NAME",
    show_default=True,
    help="As for restore. Repeat it to compare denoisers.",
)
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="module:function",
    help="Also score by this function of the original and an image. Repeat it.",
)
@click.option("--keep-images", type=click.Path(), metavar="FOLDER", help="Write each restored image as a PNG.")
@click.option("--oracle", is_flag=True, help="Also score one pass of the denoiser at its best sigma.")
@click.option("--csv", metavar="FILE", help="Write the rows.")
@click.option("--report", metavar="FILE.html", help="Write a page with sliders, scores and plots.")
@click.option("--overwrite", is_flag=True, help="Replace an existing table, report or kept image.")
@options.json_option
@options.assume_option
@options.tuning_options
@options.runner_options
@options.paper_options
def evaluate(**given: Any) -> int:
    """Compress originals, restore them and score the results."""
    from ..api.evaluation import evaluate
    from ..evaluation.trial import as_json, as_text, label_of

    failures = []

    def tell(error: PpsdError) -> None:
        failures.append(error)
        say(str(error))

    names = [each.rpartition(":")[2] for each in given["metrics"]]
    names = names if len(set(names)) == len(names) else given["metrics"]
    given["metrics"] = dict(zip(names, given["metrics"], strict=True))
    with progress_bars() as progress:
        rows = evaluate(**options.keywords_from(given), on_failure=tell, progress=progress)
    if given["as_json"]:
        print(json.dumps({"results": [as_json(row) for row in rows]}, indent=2))
    elif rows:
        methods, table = list(dict.fromkeys(map(label_of, rows))), as_text(rows)
        _print_table(table, names=table[0].index("bpp"))
        for method in methods if len(rows) > len(methods) else ():
            label = f"mean gain of {printable(method)}" if len(methods) > 1 else "mean gain"
            print(f"{label}: {fmean(row['gain'] for row in rows if label_of(row) == method):+.2f} dB")
    return 1 if failures else 0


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
    help="What to time; it may be repeated. Default: all three, or with --model the first two.",
)
@click.option(
    "--workers", type=_counts, metavar="1,2,4", help="Default: powers of two, up to the machine's or cluster's size."
)
@options.model_option
@options.device_option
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
    from ..api.evaluation import run_benchmark
    from ..evaluation.scaling.report import as_text

    rows = run_benchmark(**given)
    if as_json:
        print(json.dumps({"results": rows}, indent=2))
    else:
        _print_table(as_text(rows), names=1)
