"""ppsd evaluate and ppsd benchmark."""

import json
import re
from statistics import fmean
from typing import Any

import click
import cloup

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


@cloup.command(
    epilog=options.examples(
        "reports",
        "ppsd evaluate original.png --codec jpeg:quality=20",
        "ppsd evaluate kodak --codec hevc:qp=34 --method auto --method classic",
        "ppsd evaluate kodak --codec jpeg:quality=10 --model a.onnx --csv a.csv",
    )
)
@click.argument("originals", type=options.PATH, nargs=-1, required=True, metavar="ORIGINAL...")
@cloup.option_group(
    "Common options",
    click.option(
        "--codec",
        "codecs",
        multiple=True,
        required=True,
        metavar="SPEC",
        help="How to compress: jpeg:quality=20, or a chain such as jpeg:quality=20+scale:factor=1.4. Repeat it.",
    ),
    click.option(
        "--method",
        "methods",
        type=click.Choice(METHODS),
        multiple=True,
        default=["auto"],
        show_default=True,
        help="As for restore. Repeat it to compare methods.",
    ),
    click.option("--oracle", is_flag=True, help="Also score one pass of the denoiser at its best sigma."),
)
@cloup.option_group(
    "Results",
    click.option("--csv", type=options.PATH, metavar="FILE", help="Write the scores as a table."),
    click.option(
        "--report", type=options.PATH, metavar="FILE.html", help="Write a page with sliders, scores and plots."
    ),
    click.option("--keep-images", type=options.PATH, metavar="FOLDER", help="Write each restored image as a PNG."),
    click.option("--overwrite", is_flag=True, help="Replace an existing table, report or kept image."),
    options.as_json,
)
@cloup.option_group(
    "Your own network or metric",
    click.option(
        "--model",
        "models",
        type=options.PATH,
        multiple=True,
        metavar="FILE",
        help="Also score this network. Repeat it.",
    ),
    click.option(
        "--denoiser",
        "denoisers",
        type=options.PATH,
        multiple=True,
        default=["native"],
        metavar="NAME",
        show_default=True,
        help="As for restore. Repeat it to compare denoisers.",
    ),
    click.option(
        "--metric",
        "metrics",
        multiple=True,
        metavar="module:function",
        help="Also score by this function of the original and an image. Repeat it.",
    ),
    options.weights,
    options.device,
)
@cloup.option_group("Method", *options.tuning, *options.limits)
@options.runner_group
@options.paper_group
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


@cloup.command(
    epilog=options.examples(
        "benchmark",
        "ppsd benchmark --work slide --workers 1,2,4",
        "ppsd benchmark photos --cluster slurm.yaml --report scaling.html",
    )
)
@click.argument("inputs", type=options.PATH, nargs=-1, metavar="[INPUT...]")
@cloup.option_group(
    "What to measure",
    click.option(
        "--work",
        "works",
        multiple=True,
        type=click.Choice(("dataset", "slide", "jacobian")),
        help="What to time. Repeat it. Default: all three, or with --model the first two.",
    ),
    click.option(
        "--workers",
        type=_counts,
        metavar="1,2,4",
        help="The numbers of workers. Default: powers of two, up to the machine's or cluster's size.",
    ),
    click.option("--weak", is_flag=True, help="Let the work grow with the workers."),
    click.option(
        "--repeats", type=click.IntRange(1), default=3, show_default=True, metavar="N", help="Runs for each row."
    ),
    click.option("--size", type=click.IntRange(1), default=1, metavar="N", help="Do N times the work."),
    options.model,
)
@cloup.option_group(
    "Where to run",
    click.option(
        "--cluster", type=options.PATH, metavar="FILE.yaml", help="Use worker processes or SLURM jobs, and not threads."
    ),
    click.option("--scratch", type=options.PATH, metavar="FOLDER", help="The storage to work on, which all nodes see."),
    options.device,
)
@cloup.option_group(
    "Results",
    click.option("-o", "--output", type=options.PATH, metavar="FILE.csv", help="Write the times as a table."),
    click.option("--report", type=options.PATH, metavar="FILE.html", help="Write a page with plots."),
    click.option("--overwrite", is_flag=True, help="Replace an existing table or report."),
    options.as_json,
)
def benchmark(as_json: bool, **given: Any) -> None:
    """Measure how much faster more workers are.

    It works on generated images, or on a sample of INPUT.
    """
    from ..api.evaluation import run_benchmark
    from ..evaluation.scaling.report import as_text

    rows = run_benchmark(**given)
    if as_json:
        print(json.dumps({"results": rows}, indent=2))
    else:
        _print_table(as_text(rows), names=1)
