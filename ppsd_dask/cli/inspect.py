"""ppsd inspect"""

import json
from collections.abc import Iterator
from typing import Any

import click

from ..datasets.watch import duration
from ..errors import printable, reading
from . import options


def _pairs(values: dict[str, Any]) -> str:
    def show(value: Any) -> str:
        return (
            f"({_pairs(value)})"
            if isinstance(value, dict)
            else " ".join(map(show, value))
            if isinstance(value, list)
            else f"{value:.4g}"
            if isinstance(value, float)
            else str(value)
        )

    return ", ".join(f"{key.replace('_', ' ')} {show(value)}" for key, value in values.items())


def _lines(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    plan = found["plan"]
    yield "file", printable(found["file"])
    yield ("picture", "{format}, {width}x{height}, {colour}, {channels} channel(s) of {bits} bits".format(**found))
    yield "planes", _pairs(found.get("planes", {}))
    yield "rate", f"{found['bpp']:.3f} bits per pixel" if found["bpp"] else ""
    yield "coding", _pairs(found["coding"])
    yield ("orientation", f"{found['orientation']}; the result is turned upright" if found["orientation"] > 1 else "")
    yield "metadata", ", ".join(found["metadata"])
    yield from (("note", message) for message in found["messages"])
    if plan["step"] == "none":
        return
    yield (
        "method",
        _pairs(
            {key: plan[key] for key in ("method", "method_used", "weights", "step", "effort", "tiles") if plan.get(key)}
        ).removeprefix("method "),
    )
    if plan["method"] == "paper":
        yield "parameters", _pairs(plan["parameters"])
        yield ("codec calls", f"{plan['codec_calls_per_iteration']:,} per iteration, {plan['codec_calls']:,} at most")
        yield "scratch space", f"{plan['scratch_bytes'] / 1e6:,.0f} MB"
    yield (
        "estimated time",
        f"{duration(plan['estimated_cpu_seconds'])} on one core" + " at most" * (plan["method"] == "paper"),
    )


@click.command()
@click.argument("file")
@options.json_option
@options.input_options
@options.method_options
@options.paper_options
def inspect(file: str, as_json: bool, **given: Any) -> None:
    """Tell what a file is, and what restore would do and cost."""
    from ..api.pictures import open_given
    from ..engine.inspection import describe

    settings = options.settings_from(given)
    with reading(file):
        found = {"file": file, **describe(open_given(file, settings)[0], settings)}
    print(
        json.dumps(found, indent=2)
        if as_json
        else "\n".join(f"{label:15} {text}" for label, text in _lines(found) if text)
    )
