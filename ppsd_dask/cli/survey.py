"""ppsd survey"""

import json
import math
import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ..errors import printable, public
from ..formats import CHOICES
from . import options
from .restore import restore
from .terminal import progress_bars, say

if TYPE_CHECKING:
    from ..datasets.survey.totals import Totals

_LONGEST_BAR = 40
_MOST_INPUTS_SHOWN = 20
_OWN = ("inputs", "output", "report", "overwrite", "sample", "as_json", "below")  # a suggested run leaves them out


def as_in_restore(*names: str) -> list[click.Parameter]:
    return [each for each in restore.params if each.name in names]


format_option = click.option("--format", type=click.Choice(CHOICES), help="The type of the results. Default: png.")


def summary_of(totals: "Totals") -> Iterator[str]:
    from ..datasets.survey.wording import bars, summary_lines

    if counts := bars(totals, 2):
        yield "estimated PSNR, dB (lower is worse)"
        for label, count in counts.items():
            bar = "#" * math.ceil(_LONGEST_BAR * count / max(counts.values()))
            yield f"  {label:12} {count:>9,.0f}  {bar}".rstrip()
    yield from (f"{label:15} {text}" for label, text in summary_lines(totals))


def _as_typed(parameter: click.Parameter, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [(parameter.opts if value else parameter.secondary_opts)[0]]
    if parameter.multiple:
        return [word for each in value for word in (parameter.opts[0], each)]
    separator = "x" if parameter.name == "block" else ","
    return [parameter.opts[0], separator.join(map(str, value)) if isinstance(value, tuple) else str(value)]


def _restore_command(context: click.Context) -> str:
    inputs = context.params["inputs"]
    words = [f"./{each}" if each[1:] and each[0] == "-" else public(each) for each in inputs]
    words = ["ppsd", "restore", *(words if len(words) <= _MOST_INPUTS_SHOWN else ["INPUTS..."]), "-o", "restored"]
    for each in context.command.params:
        if (
            each.name
            and each.name not in _OWN
            and context.get_parameter_source(each.name) is ParameterSource.COMMANDLINE
        ):
            words += map(public, _as_typed(each, context.params[each.name]))
    return shlex.join(words)


def _tell(row: dict[str, Any]) -> None:
    if row["error"]:
        say(f"{printable(row['input'])}: {row['error']}")


@click.command(
    params=as_in_restore(
        "lists",
        "root",
        "shard",
        "quality",
        "depth",
        "region",
        "below",
        "containers",
        "copy_others",
        "include",
        "exclude",
    )
)
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@click.option("-o", "--output", metavar="TABLE", help="Write a row for each picture, as .csv or .parquet.")
@click.option("--sample", type=click.IntRange(1), metavar="N", help="Look at N pictures, and scale the totals to all.")
@click.option("--report", metavar="FILE.html", help="Write a page with the thresholds' costs and the worst pictures.")
@click.option(
    "--overwrite", is_flag=True, help="Let the table or the report replace a file that is none, or was edited."
)
@format_option
@options.json_option
@options.input_options
@options.method_options
@options.runner_options
@options.paper_options
@click.pass_context
def survey(context: click.Context, /, **given: Any) -> int:
    """Tell how damaged each picture is, and what restore would cost with the same flags. No result is written."""
    from ..api.surveys import Call, survey_totals

    inputs = ["/dev/stdin" if each == "-" else each for each in given["inputs"]]
    call = Call(**options.keywords_from(given | {"inputs": inputs}), processes=True)
    with progress_bars() as progress:
        totals = survey_totals(call, _tell, progress, _restore_command(context))
    print(json.dumps(totals.as_json(), indent=2) if given["as_json"] else "\n".join(summary_of(totals)))
    if count := round(totals["containers_skipped"]):
        what = "1 container or DICOM file was" if count == 1 else f"{count:,} containers or DICOM files were"
        say(f"{what} not surveyed; --containers takes them")
    return 1 if totals["failed"] else 0
