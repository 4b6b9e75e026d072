"""The options that several commands share."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import click

from ..engine.settings import DEVICES, METHODS, SMALLEST_TILE, TILE
from ..formats import CHOICES
from ..picture.limits import MAX_PIXELS
from ..solver.options import EFFORTS
from ..solver.paper.parameters import PaperSettings

Decorator = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _block(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)(?:x(\d+))?", text)):
        raise ValueError("write it as 8 or 2x1")
    return int(found[1]), int(found[2] or found[1])


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def _assumed(text: str) -> int | str:
    return int(text) if text.isdecimal() else text.lower()


device_option = click.option(
    "--device", type=click.Choice(DEVICES), default="auto", show_default=True, help="Where your own network runs."
)
model_option = click.option(
    "--model",
    type=click.Path(),
    metavar="FILE",
    help="Restore with your own network: an .onnx, .pth or .safetensors file.",
)
tuning_options = _together(
    click.option("--weights", metavar="PATH", help="Your own trained network, or a folder of them."),
    click.option(
        "--effort", type=click.Choice(EFFORTS), default="medium", show_default=True, help="Time against quality."
    ),
    device_option,
    click.option(
        "--strength", type=float, default=1.0, show_default=True, help="Below 1 changes less; above 1 smooths more."
    ),
    click.option(
        "--texture",
        type=float,
        default=0.0,
        metavar="X",
        show_default=True,
        help="Put back plausible fine texture. 0 invents nothing, and 1 is the trained amount.",
    ),
    click.option(
        "--tile",
        type=click.IntRange(SMALLEST_TILE),
        default=TILE,
        metavar="N",
        show_default=True,
        help="The side of a tile.",
    ),
    click.option(
        "--max-pixels",
        type=click.IntRange(1),
        default=MAX_PIXELS,
        metavar="N",
        show_default=True,
        help="Refuse a larger picture that must be held whole.",
    ),
)
method_options = _together(
    click.option(
        "--method",
        type=click.Choice(METHODS),
        default="auto",
        show_default=True,
        help="classic: no neural network. paper: Algorithm 1 to the letter, and slow.",
    ),
    model_option,
    click.option(
        "--denoiser",
        default="native",
        metavar="NAME",
        show_default=True,
        help="The loop's prior: a network's file, module:function, or bm3d for that package (non-commercial use only).",
    ),
    tuning_options,
)

paper_options = _together(
    click.option("--iterations", type=int, metavar="N", help="Paper method: the most iterations."),
    click.option("--delta", type=float, help="Paper method: the size that scales the step set."),
    click.option("--steps", type=_numbers, metavar="A,B,...", help="Paper method: the step set, in units of delta."),
    click.option("--lambda", "lam", type=float, help="Paper method: the ADMM penalty."),
    click.option("--beta", type=float, help="Paper method: the weight of the prior."),
    click.option("--mu", type=float, help="Paper method: the pull towards the last estimate."),
    click.option("--block", type=_block, metavar="HxW", help="Paper method: the Jacobian's block."),
    click.option("--rate", type=float, help="Paper method: bits per pixel, in place of the file's."),
    click.option("--tolerance", type=float, help="Paper method: stop when mean |x - v| is below this."),
    click.option("--stop-on-rise/--no-stop-on-rise", default=None, help="Paper method: stop when mean |x - v| rises."),
    click.option("--scratch", metavar="FOLDER", help="Paper method: space for the Jacobian, which all nodes see."),
)

runner_options = _together(
    click.option("--workers", type=click.IntRange(1), metavar="N", help="Cores to use in all. Default: every one."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
    click.option("--cluster", metavar="FILE.yaml", help="Start local worker processes or SLURM jobs."),
)

assume_option = click.option(
    "--assume-quality",
    type=_assumed,
    metavar="N|none",
    help="It once was a JPEG of about this quality, whatever happened since. none: trust the file's coding alone.",
)
input_options = _together(
    click.option(
        "--codec", metavar="SPEC", help="How pixels decoded elsewhere were compressed, as in jpeg:quality=20."
    ),
    assume_option,
    click.option("--salvage", is_flag=True, help="Restore what there is of a cut-off JPEG."),
)
selection_options = _together(
    click.option("--list", "lists", multiple=True, metavar="FILE", help="A text file with one input per line."),
    click.option("--root", metavar="DIR", help="The folder that the output folder mirrors."),
    click.option("--shard", metavar="I/N", help="Take a stable share of the inputs; I counts from 0."),
    click.option("--containers", is_flag=True, help="Let a search take tar, Parquet, ZIP, PDF and DICOM files too."),
    click.option(
        "--copy-others",
        is_flag=True,
        help="Write the whole dataset: the same names, with its labels, masks and indexes.",
    ),
    click.option(
        "--include",
        multiple=True,
        metavar="PATTERN",
        help="Restore only these paths, members or columns, lossless ones too.",
    ),
    click.option("--exclude", multiple=True, metavar="PATTERN", help="Leave out these paths, members or columns."),
)
result_options = _together(
    click.option(
        "--format",
        type=click.Choice(CHOICES),
        help="The type of results that -o does not name. Default: png, or same with --copy-others.",
    ),
    click.option(
        "--quality",
        type=click.IntRange(1, 100),
        metavar="N",
        help="Of a lossy result; 100 is lossless where the format has it. Default: what keeps most of the gain.",
    ),
    click.option(
        "--depth", type=click.Choice([8, 16, "native"]), help="Bits per sample. native: odd depths are not scaled."
    ),
    click.option(
        "--region", metavar="X,Y,W,H", help="Restore only this window, to the pixels that the whole would have."
    ),
    click.option(
        "--below", type=float, metavar="DB", help="Restore only pictures whose estimated PSNR is lower; see survey."
    ),
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON on stdout.")


def keywords_from(given: dict[str, Any]) -> dict[str, Any]:
    """Turn a command's flags into the keywords of the public functions."""
    names = [each.name for each in dataclasses.fields(PaperSettings)]
    paper = PaperSettings(**{name: given[name] for name in names if given[name] is not None})
    return {name: value for name, value in given.items() if name not in (*names, "as_json")} | {"paper": paper}
