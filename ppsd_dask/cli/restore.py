"""ppsd restore"""

import json
import sys
from typing import TYPE_CHECKING, Any

import click

from ..errors import PpsdError, SettingsError, printable
from . import options
from .terminal import progress_bars, say

if TYPE_CHECKING:
    from ..datasets.inputs import Plan
    from ..datasets.outcomes import Outcome


def _tell(outcome: "Outcome", is_single: bool) -> None:
    name = printable(outcome.input)
    if outcome.status == "failed":
        say(outcome.messages[0])
    elif outcome.status != "skipped":
        for message in outcome.messages:
            say(f"{name}: {message}")
        if is_single:
            how = "is already done" if outcome.status == "already done" else f"written in {outcome.seconds:.1f} s"
            say(f"{printable(outcome.output)} {how}")


def _summary_line(summary: dict[str, Any]) -> str:
    parts = [f"{summary['restored']} restored"]
    labels = {
        "unchanged": "left unchanged",
        "already_done": "already done",
        "skipped": "skipped (not pictures, or earlier results)",
        "failed": "failed",
    }
    parts += [f"{summary[key]} {label}" for key, label in labels.items() if summary[key]]
    return f"{', '.join(parts)}; {summary['megapixels']:.1f} megapixels in {summary['seconds']:.1f} s"


def make_plan(given: dict[str, Any]) -> "Plan":
    from ..datasets.inputs import Plan, read_list

    arguments = [*given["inputs"], *(entry for name in given["lists"] for entry in read_list(name))]
    if not arguments:
        raise SettingsError("name at least one input, or give --list")
    return Plan(arguments, given["output"], given["kind"], is_list=bool(given["lists"]))


@click.command()
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@click.option(
    "-o",
    "--output",
    metavar="OUTPUT",
    help="A .png, .tif or .zarr name, or a folder. Default: NAME.restored.png beside each input.",
)
@click.option("--list", "lists", multiple=True, metavar="FILE", help="A text file with one input per line.")
@click.option(
    "--format",
    "kind",
    type=click.Choice(["png", "tiff", "zarr"]),
    help="The type of results that -o does not name. Default: png.",
)
@click.option("--depth", type=click.Choice([8, 16]), help="Bits per sample. Default: as the input.")
@click.option("--overwrite", is_flag=True, help="Replace existing results.")
@click.option(
    "--record", metavar="FILE", help="The JSON Lines run record. Default: ppsd-run.jsonl in the output folder."
)
@options.json_option
@options.codec_option
@options.method_options
@options.runner_options
@options.paper_options
def restore(**given: Any) -> int:
    """Restore files, folders, globs and URLs.

    The same command finishes what an interrupted run left undone.
    """
    from ..datasets.batch import restore_files
    from ..datasets.outcomes import Tally, run_record

    settings, plan, tally = options.settings_from(given), make_plan(given), Tally()
    with (
        options.runner_from(given) as runner,
        run_record(given["record"] or plan.record, settings.describe(), tally) as record,
        progress_bars() as progress,
    ):
        total = plan.count() if sys.stderr.isatty() else None

        def report(outcome: "Outcome") -> None:
            if given["as_json"]:  # streamed, as there may be millions
                print(",\n" if tally.counts else '{"files": [\n', json.dumps(outcome.as_json()), sep="", end="")
            tally.add(outcome)
            _tell(outcome, plan.is_single)
            record(outcome)
            if not plan.is_single:
                progress("files", tally.counts.total(), total)

        restore_files(plan, settings, given["overwrite"], runner, report, progress)
    summary = tally.summary()
    if given["as_json"]:
        print("\n" if tally.counts else '{"files": [', f'], "summary": {json.dumps(summary)}}}', sep="")
    if not tally.counts:
        raise PpsdError(f"{printable(' '.join(given['inputs']))}: there are no files in it")
    if not plan.is_single:
        say(_summary_line(summary))
    return 1 if summary["failed"] else 0
