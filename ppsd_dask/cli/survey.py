"""ppsd survey and ppsd inspect."""

import json
import math
import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click
import cloup
from click.core import ParameterSource

from .. import storage
from ..datasets.outcomes import duration, in_bytes
from ..errors import printable, public
from . import options
from .terminal import progress_bars, say

if TYPE_CHECKING:
    from ..datasets.survey_totals import Totals

_LONGEST_BAR = 40
_MOST_INPUTS_SHOWN = 20
_OWN = ("inputs", "output", "report", "overwrite", "sample", "as_json", "below")  # a suggested run leaves them out


def _summary_lines(totals: "Totals") -> Iterator[str]:
    from ..datasets.survey_totals import bars, summary_lines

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


@cloup.command(
    epilog=options.examples(
        "survey",
        "ppsd survey photos",
        "ppsd survey photos -o photos.csv --report photos.html",
        "ppsd survey shards --containers --sample 1000 --format same",
    )
)
@click.argument("inputs", type=options.PATH, nargs=-1, metavar="INPUT...")
@cloup.option_group(
    "Common options",
    click.option(
        "-o", "--output", type=options.PATH, metavar="TABLE", help="Write a row for each image, as .csv or .parquet."
    ),
    click.option(
        "--sample", type=click.IntRange(1), metavar="N", help="Look at N images, and scale the totals to all."
    ),
    click.option(
        "--report",
        type=options.PATH,
        metavar="FILE.html",
        help="Write a page with the worst images, and the cost of each --below.",
    ),
    click.option("--overwrite", is_flag=True, help="Let the table or the report replace another or an edited file."),
    options.as_json,
)
@cloup.option_group("The run to estimate", options.result_format, *options.tuning, options.copy_others)
@options.input_group
@options.result_group
@options.method_group
@options.network_group
@options.runner_group
@options.paper_group
@click.pass_context
def survey(context: click.Context, /, **given: Any) -> int:
    """Estimate how damaged many images are, and what restoring them costs.

    It takes the flags of restore, and writes no result.
    """
    from ..api.surveys import write_survey

    inputs = ["/dev/stdin" if each == "-" else each for each in given["inputs"]]
    keywords = options.keywords_from(given | {"inputs": inputs})
    with progress_bars() as progress:
        totals = write_survey(
            **keywords, processes=True, on_row=_tell, progress=progress, command=_restore_command(context)
        )
    print(json.dumps(totals.as_json(), indent=2) if given["as_json"] else "\n".join(_summary_lines(totals)))
    if count := round(totals["containers_skipped"]):
        what = "1 container or DICOM file was" if count == 1 else f"{count:,} containers or DICOM files were"
        say(f"{what} not surveyed; --containers takes them")
    return 1 if totals["failed"] else 0


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"({_pairs(value)})"
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{key.replace('_', ' ')} {_shown(value)}" for key, value in values.items())


def _image_lines(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from ..engine.inspection import COPY, LOSSLESS

    plan, psnr = found["plan"], found["estimated_psnr"]
    yield "file", printable(found["file"])
    yield "image", "{format}, {width}x{height}, {colour}, {channels} channel(s) of {bits} bits".format(**found)
    yield "planes", _pairs(found.get("planes", {}))
    yield "rate", f"{found['bpp']:.3f} bits per pixel" if found["bpp"] else ""
    yield "coding", _pairs(found["coding"])
    yield "estimated PSNR", "unknown" if psnr is None else "lossless" if psnr == LOSSLESS else f"{psnr:.1f} dB"
    yield "orientation", f"{found['orientation']}; the result is turned upright" if found["orientation"] > 1 else ""
    yield "metadata", ", ".join(found["metadata"])
    yield from (("note", message) for message in found["messages"])
    if plan["step"] != "none":
        keys = "method", "method_used", "model", "denoiser", "weights", "step", "effort", "tiles"
        told = {key: plan[key] for key in keys if plan.get(key)}
        yield "method", _pairs(told).removeprefix("method ")
    if plan["step"] == "jacobian":
        yield "parameters", _pairs(plan["parameters"])
        yield "codec calls", f"{plan['codec_calls_per_iteration']:,} per iteration, {plan['codec_calls']:,} at most"
        yield "scratch space", f"{plan['scratch_bytes'] / 1e6:,.0f} MB"
    yield "estimated time", f"{duration(found['seconds'])} on one core"
    size = in_bytes(found["result_bytes"])
    yield "result", f"a copy, of {size}" if found["action"] == COPY else f"about {size} as {found['result_format']}"


@cloup.command(
    epilog=options.examples("survey", "ppsd inspect photo.jpg", "ppsd inspect slide.svs --format zarr --json")
)
@click.argument("file", type=options.PATH)
@cloup.option_group("Common options", options.as_json, options.result_format, *options.tuning)
@options.result_group
@options.method_group
@options.network_group
@options.paper_group
def inspect(file: str, **given: Any) -> None:
    """Tell what one file is, and what restoring it would do and cost."""
    from ..api.surveys import inspect_container, inspect_image

    keywords, location = options.keywords_from(given), "/dev/stdin" if file == "-" else storage.normalise(file)
    if container := inspect_container(location, **keywords):
        kind, totals = container
        found = {"file": storage.public(file), "format": kind, **totals.as_json()}
        lines = [f"{'file':15} {printable(file)}", f"{'container':15} {kind}", *_summary_lines(totals)]
    else:
        found = {"file": storage.public(file), **inspect_image(location, **keywords)}
        lines = [f"{label:15} {text}" for label, text in _image_lines(found) if text]
    print(json.dumps(found, indent=2) if given["as_json"] else "\n".join(lines))
