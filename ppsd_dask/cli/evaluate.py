"""ppsd evaluate"""

import json
from statistics import fmean
from typing import Any

import click

from ..engine.settings import METHODS
from ..errors import PpsdError
from . import options
from .tables import print_table
from .terminal import progress_bars, say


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
@click.option("--oracle", is_flag=True, help="Also score one pass of the denoiser at its best sigma.")
@click.option("--csv", metavar="FILE", help="Write the rows.")
@click.option("--report", metavar="FILE.html", help="Write a page with sliders, scores and plots.")
@click.option("--overwrite", is_flag=True, help="Replace an existing table or report.")
@options.json_option
@options.assume_option
@options.tuning_options
@options.runner_options
@options.paper_options
def evaluate(**given: Any) -> int:
    """Compress originals, restore them and score the results."""
    from ..api.evaluation import evaluate
    from ..evaluation.score_tables import as_json, as_text

    failures = []

    def tell(error: PpsdError) -> None:
        failures.append(error)
        say(str(error))

    with progress_bars() as progress:
        rows = evaluate(**options.keywords_from(given), on_failure=tell, progress=progress)
    if given["as_json"]:
        print(json.dumps({"results": [as_json(row) for row in rows]}, indent=2))
    elif rows:
        methods = list(dict.fromkeys(row["method"] for row in rows))
        print_table(as_text(rows), names=3 if len(methods) > 1 else 2)
        for method in methods if len(rows) > len(methods) else ():
            label = f"mean gain of {method}" if len(methods) > 1 else "mean gain"
            print(f"{label}: {fmean(row['gain'] for row in rows if row['method'] == method):+.2f} dB")
    return 1 if failures else 0
