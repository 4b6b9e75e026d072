"""ppsd restore"""

import itertools
import json
from typing import TYPE_CHECKING, Any

import click

from ..engine.settings import DATA
from ..errors import printable
from ..formats import CHOICES
from . import options
from .terminal import progress_bars, say

if TYPE_CHECKING:
    from ..datasets.outcomes import Outcome, Summary

_LABELS = {"unchanged": "left unchanged", "skipped": "skipped (not pictures, or earlier results)"}
_KEPT_AS_DATA = f"copied as it is: {DATA}"


def _tell(outcome: "Outcome") -> None:
    from ..datasets.finding.search import EARLIER_RESULT, NEEDS_FLAG, NO_PICTURE
    from ..datasets.indexes import INDEX
    from ..datasets.selection import LEFT_OUT

    if outcome.status == "failed":
        say(outcome.messages[0])
    how = f"{outcome.status}: " if outcome.status in ("skipped", "copied") else ""
    for message in outcome.messages[outcome.status == "failed" :]:
        if message not in (EARLIER_RESULT, NO_PICTURE, NEEDS_FLAG, INDEX, LEFT_OUT, _KEPT_AS_DATA):
            say(f"{printable(outcome.input)}: {how}{message}")


def _last_line(summary: "Summary", only: "Outcome | None") -> str | None:
    from ..datasets.outcomes import statuses_in
    from ..datasets.survey.wording import in_bytes

    if only and only.status == "skipped":
        return f"{printable(only.input)}: {only.messages[0]}"
    if only:
        how = "is already done" if only.status == "already done" else f"written in {only.seconds:.1f} s"
        return only.output and f"{printable(only.output)} {how}"
    counts = summary.counts
    parts = [
        f"{counts[each]} {_LABELS.get(each, each)}"
        for each in statuses_in(counts)
        if counts[each] or each == "restored"
    ]
    line = f"{', '.join(parts)}; {summary.megapixels:.1f} megapixels in {summary.seconds:.1f} s"
    if not (before := summary.bytes_before):
        return line
    change, sizes = summary.bytes_after / before - 1, f"from {in_bytes(before)} to {in_bytes(summary.bytes_after)}"
    return f"{line}; the data {'grew' if change >= 0 else 'shrank'} by {abs(change):.0%}, {sizes}"


@click.command()
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@click.option(
    "-o",
    "--output",
    metavar="OUTPUT",
    help="A result's name, a folder, or - for standard output. Default: NAME.restored.png beside each input.",
)
@click.option("--list", "lists", multiple=True, metavar="FILE", help="A text file with one input per line.")
@click.option("--root", metavar="DIR", help="The folder that the output folder mirrors.")
@click.option("--shard", metavar="I/N", help="Take a stable share of the inputs; I counts from 0.")
@click.option(
    "--format",
    type=click.Choice(CHOICES),
    help="The type of results that -o does not name. Default: png, or same with --copy-others.",
)
@click.option(
    "--quality",
    type=click.IntRange(1, 100),
    metavar="N",
    help="Of a lossy result; 100 is lossless where the format has it. Default: what keeps most of the gain.",
)
@click.option(
    "--depth", type=click.Choice([8, 16, "native"]), help="Bits per sample. native: odd depths are not scaled."
)
@click.option("--region", metavar="X,Y,W,H", help="Restore only this window, to the pixels that the whole would have.")
@click.option(
    "--below", type=float, metavar="DB", help="Restore only pictures whose estimated PSNR is lower; see survey."
)
@click.option("--containers", is_flag=True, help="Let a search take tar, Parquet, ZIP, PDF and DICOM files too.")
@click.option(
    "--copy-others", is_flag=True, help="Write the whole dataset: the same names, with its labels, masks and indexes."
)
@click.option(
    "--include",
    multiple=True,
    metavar="PATTERN",
    help="Restore only these paths, members or columns, lossless ones too.",
)
@click.option("--exclude", multiple=True, metavar="PATTERN", help="Leave out these paths, members or columns.")
@click.option("--keep-times", is_flag=True, help="Give results their inputs' modification times.")
@click.option("--overwrite", is_flag=True, help="Replace existing results.")
@click.option("--update", is_flag=True, help="Redo only results whose input, settings or method changed.")
@click.option(
    "--record",
    metavar="FILE",
    help="The JSON Lines run record. Default: ppsd-run.jsonl in the output folder, hidden in a dataset.",
)
@click.option("--report", metavar="FILE.html", help="Write a page with counts, failures and before/after sliders.")
@options.json_option
@options.input_options
@options.method_options
@options.runner_options
@options.paper_options
def restore(**given: Any) -> int:
    """Restore pictures, containers, folders, globs and URLs, or - for standard input.

    The same command finishes what an interrupted run left undone.
    """
    from ..api.files import restore_files
    from .pipes import through_pipes

    numbers, only, kept_as_data = itertools.count(), None, 0

    def on_file(outcome: "Outcome") -> None:
        nonlocal only, kept_as_data
        kept_as_data += _KEPT_AS_DATA in outcome.messages
        if given["as_json"]:  # streamed, as there may be millions
            print(",\n" if next(numbers) else '{"files": [\n', json.dumps(outcome.as_json()), sep="", end="")
        _tell(outcome)
        only = outcome

    with through_pipes(given) as piped, progress_bars() as progress:
        summary = restore_files(**options.keywords_from(piped), processes=True, on_file=on_file, progress=progress)
    if given["as_json"]:
        print("\n" if only else '{"files": [', f'], "summary": {json.dumps(summary.as_json())}}}', sep="")
    if given["output"] != "-" and (line := _last_line(summary, only if summary.is_single else None)):
        say(line)
    if kept_as_data:
        what = "1 lossless image was" if kept_as_data == 1 else f"{kept_as_data:,} lossless images were"
        say(f"{what} copied as data, such as masks; --include asks for those that are photos")
    if count := summary.containers_skipped:
        what = "1 container or DICOM file was" if count == 1 else f"{count:,} containers or DICOM files were"
        say(f"{what} not restored; --containers takes them")
    if summary.outdated:
        results = "it" if summary.is_single else f"{summary.outdated:,} of them"
        say(f"a newer method could redo {results}: add --update")
    return 1 if summary.failed else 0
