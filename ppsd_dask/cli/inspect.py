"""ppsd inspect"""

import json
from collections.abc import Iterator
from typing import Any

import click

from .. import storage
from ..datasets.records.watch import duration
from ..errors import printable
from . import options
from .survey import as_in_restore, format_option, summary_of


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"({_pairs(value)})"
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{key.replace('_', ' ')} {_shown(value)}" for key, value in values.items())


def _lines(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from ..datasets.survey.wording import in_bytes
    from ..engine.inspection import COPY, LOSSLESS

    plan, psnr = found["plan"], found["estimated_psnr"]
    yield "file", printable(found["file"])
    yield "picture", "{format}, {width}x{height}, {colour}, {channels} channel(s) of {bits} bits".format(**found)
    yield "planes", _pairs(found.get("planes", {}))
    yield "rate", f"{found['bpp']:.3f} bits per pixel" if found["bpp"] else ""
    yield "coding", _pairs(found["coding"])
    yield "estimated PSNR", "unknown" if psnr is None else "lossless" if psnr == LOSSLESS else f"{psnr:.1f} dB"
    yield "orientation", f"{found['orientation']}; the result is turned upright" if found["orientation"] > 1 else ""
    yield "metadata", ", ".join(found["metadata"])
    yield from (("note", message) for message in found["messages"])
    if plan["step"] != "none":
        told = {
            key: plan[key] for key in ("method", "method_used", "weights", "step", "effort", "tiles") if plan.get(key)
        }
        yield "method", _pairs(told).removeprefix("method ")
    if plan["step"] == "jacobian":
        yield "parameters", _pairs(plan["parameters"])
        yield "codec calls", f"{plan['codec_calls_per_iteration']:,} per iteration, {plan['codec_calls']:,} at most"
        yield "scratch space", f"{plan['scratch_bytes'] / 1e6:,.0f} MB"
    yield "estimated time", f"{duration(found['seconds'])} on one core"
    size = in_bytes(found["result_bytes"])
    yield "result", f"a copy, of {size}" if found["action"] == COPY else f"about {size} as {found['result_format']}"


@click.command(params=as_in_restore("quality", "depth", "region", "below"))
@click.argument("file")
@format_option
@options.json_option
@options.input_options
@options.method_options
@options.paper_options
def inspect(file: str, **given: Any) -> None:
    """Tell what a file is, and what restore would do and cost."""
    from ..api.inspection import container_totals, inspect_picture

    keywords, location = options.keywords_from(given), "/dev/stdin" if file == "-" else storage.normalise(file)
    if container := container_totals(location, keywords):
        kind, totals = container
        found = {"file": storage.public(file), "format": kind, **totals.as_json()}
        lines = [f"{'file':15} {printable(file)}", f"{'container':15} {kind}", *summary_of(totals)]
    else:
        found = {"file": storage.public(file), **inspect_picture(location, keywords)}
        lines = [f"{label:15} {text}" for label, text in _lines(found) if text]
    print(json.dumps(found, indent=2) if given["as_json"] else "\n".join(lines))
