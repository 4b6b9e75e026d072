"""ppsd evaluate"""

import json
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, PpsdError, printable, reason
from . import options
from .terminal import progress_bars, say


def _originals(names: tuple[str, ...]) -> list[str]:
    """A folder stands for the pictures in it."""
    from ..datasets.inputs import Inputs
    from ..datasets.search import head_if_a_file, why_skipped

    found = []
    for name in names:
        if Path(name).is_dir():
            inside = (f"{group.folder}/{each}" for group in Inputs([name]).groups() for each in group.names)
            found += [each for each in inside if not why_skipped(each, head_if_a_file(each), takes_containers=False)]
        else:
            found.append(name)
    return found


def _print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(
                cell.ljust(width) if i < 2 else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
        )


@click.command()
@click.argument("originals", nargs=-1, required=True, metavar="ORIGINAL...")
@click.option(
    "--codec",
    "specs",
    multiple=True,
    required=True,
    metavar="SPEC",
    help="As in jpeg:quality=20, or a chain such as jpeg:quality=20+scale:factor=1.4. Repeat it to compare rates.",
)
@click.option("--oracle", is_flag=True, help="Also score one pass of the denoiser at its best sigma.")
@click.option("--report", metavar="FILE.html", help="Write a page with sliders, scores and plots.")
@click.option("--overwrite", is_flag=True, help="Replace an existing report.")
@options.json_option
@options.assume_option
@options.method_options
@options.runner_options
@options.paper_options
def evaluate(originals: tuple[str, ...], specs: tuple[str, ...], report: str | None, **given: Any) -> int:
    """Compress originals, restore them and score the results."""
    from ..clusters.start import open_runner
    from ..evaluation.chain import parse_chain
    from ..evaluation.trial import read_original, run_trial, score_table
    from ..storage.ownership import InputFiles, claim, nothing_is_ours

    settings, codecs, names = (
        options.settings_from(given),
        [parse_chain(spec) for spec in specs],
        _originals(originals),
    )
    if report:
        claim(report, nothing_is_ours, overwrite=given["overwrite"], role=InputFiles(*names).role_of(report))
    if not names:
        raise InputError(f"{printable(' '.join(originals))}: there are no pictures in it")
    trials, status = [], 0
    with open_runner(given["workers"], given["scheduler"], given["cluster"]) as runner, progress_bars() as progress:
        for number, name in enumerate(names):
            progress("files", number, len(names))
            try:
                original = read_original(name, settings.max_pixels)
                for codec in codecs:
                    trial = run_trial(
                        name, original, codec, settings, runner, oracle=given["oracle"], progress=progress
                    )
                    trials.append(trial if report else trial.without_pictures())
            except (PpsdError, OSError, ValueError) as error:  # encoders refuse some sizes
                say(
                    str(error)
                    if isinstance(error, PpsdError)
                    else f"{printable(name)}: cannot be compressed: {reason(error)}"
                )
                status = 1
    if given["as_json"]:
        print(json.dumps({"results": [trial.as_json() for trial in trials]}, indent=2))
    elif trials:
        _print_table(score_table(trials))
        if len(trials) > 1:
            print(f"mean gain: {sum(trial.gain for trial in trials) / len(trials):+.2f} dB")
    if report and trials:
        from ..evaluation.report import write_report

        write_report(report, trials)
    return status
