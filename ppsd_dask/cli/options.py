"""The flags that several commands share, and their groups in the help."""

import dataclasses
import re
from typing import Any

import click
from cloup import option_group

from ..engine.settings import DEVICES, METHODS, SMALLEST_TILE, TILE
from ..formats import CHOICES
from ..picture.limits import MAX_PIXELS
from ..solver.options import EFFORTS
from ..solver.paper.parameters import PaperSettings

PATH = click.Path(readable=False)  # The shell completes it. It may be a URL or a pattern, so click checks nothing.


def examples(page: str, *lines: str) -> str:
    """Return the end of a command's help: examples, which are not wrapped, and the manual's page."""
    return "\b\nExamples:\n" + "".join(f"  {line}\n" for line in lines) + f"\nFor more, run `ppsd manual {page}`."


def _block(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)(?:x(\d+))?", text)):
        raise ValueError("write it as 8 or 2x1")
    return int(found[1]), int(found[2] or found[1])


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def _assumed(text: str) -> int | str:
    return int(text) if text.isdecimal() else text.lower()


as_json = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON on stdout.")
result_format = click.option(
    "--format",
    type=click.Choice(CHOICES),
    metavar="TYPE",
    help=f"The type of results that -o does not name: {', '.join(CHOICES)}. Default: png, or same with --copy-others.",
)
copy_others = click.option(
    "--copy-others", is_flag=True, help="Write a whole dataset: the same names, with its labels, masks and indexes."
)
tuning = (
    click.option(
        "--strength", default=1.0, metavar="X", show_default=True, help="Below 1 changes less; above 1 removes more."
    ),
    click.option(
        "--texture",
        default=0.0,
        metavar="X",
        show_default=True,
        help="Put back plausible fine texture, from 0 to 2. 0 invents nothing, and 1 looks natural.",
    ),
    click.option(
        "--effort",
        type=click.Choice(EFFORTS),
        default="medium",
        show_default=True,
        help="low is faster, and high is a little better.",
    ),
    click.option(
        "--assume-quality",
        type=_assumed,
        metavar="N|none",
        help="Restore as if it once was a JPEG of this quality. none: do not look for earlier compression.",
    ),
)
limits = (
    click.option(
        "--tile",
        type=click.IntRange(SMALLEST_TILE),
        default=TILE,
        metavar="N",
        show_default=True,
        help="The side of the tiles that an image is split into, in pixels.",
    ),
    click.option(
        "--max-pixels",
        type=click.IntRange(1),
        default=MAX_PIXELS,
        metavar="N",
        show_default=True,
        help="Refuse a larger image that must be held in memory.",
    ),
)
model = click.option(
    "--model", type=PATH, metavar="FILE", help="Restore with this network: an .onnx, .pth or .safetensors file."
)
device = click.option(
    "--device", type=click.Choice(DEVICES), default="auto", show_default=True, help="Where your own network runs."
)
weights = click.option(
    "--weights", type=PATH, help="Weights that you trained for one of ppsd's networks, or a folder of them."
)

input_group = option_group(
    "Which inputs",
    click.option(
        "--list", "lists", type=PATH, multiple=True, metavar="FILE", help="A text file with an input per line."
    ),
    click.option(
        "--include",
        multiple=True,
        metavar="PATTERN",
        help="Restore only these paths, members or columns, lossless ones too.",
    ),
    click.option("--exclude", multiple=True, metavar="PATTERN", help="Leave out these paths, members or columns."),
    click.option("--containers", is_flag=True, help="In folders, also take tar, Parquet, ZIP, PDF and DICOM files."),
    click.option("--root", type=PATH, metavar="DIR", help="The folder that the output folder mirrors."),
    click.option("--shard", metavar="I/N", help="Take one of N shares of the inputs; I counts from 0."),
)
result_group = option_group(
    "Results",
    click.option(
        "--quality",
        type=click.IntRange(1, 100),
        metavar="N",
        help="The quality of a lossy result; 100 is lossless where the format has it. Default: what keeps the gain.",
    ),
    click.option(
        "--depth",
        type=click.Choice([8, 16, "native"]),
        help="Bits per sample. native keeps the values of a 10-bit or 12-bit image unscaled.",
    ),
    click.option("--region", metavar="X,Y,W,H", help="Restore and write only this window."),
    click.option(
        "--below", type=float, metavar="DB", help="Restore only images whose estimated PSNR is lower; see ppsd survey."
    ),
    click.option("--salvage", is_flag=True, help="Restore what there is of a cut-off JPEG."),
)
method_group = option_group(
    "Method",
    click.option(
        "--method",
        type=click.Choice(METHODS),
        default="auto",
        show_default=True,
        help="classic uses no neural network. paper is the published algorithm, and is slow.",
    ),
    click.option(
        "--codec", metavar="SPEC", help="How a lossless file's pixels were once compressed, as in jpeg:quality=20."
    ),
    *limits,
)
network_group = option_group(
    "Your own network",
    model,
    click.option(
        "--denoiser",
        type=PATH,
        default="native",
        metavar="NAME",
        show_default=True,
        help="The loop's denoiser: a network's file, module:function, or bm3d for that package (non-commercial only).",
    ),
    weights,
    device,
)
runner_group = option_group(
    "Where to run",
    click.option("--workers", type=click.IntRange(1), metavar="N", help="How many cores to use. Default: all."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
    click.option(
        "--cluster", type=PATH, metavar="FILE.yaml", help="Start worker processes or SLURM jobs; see ppsd example."
    ),
)
paper_group = option_group(
    "For --method paper",
    "The defaults are the paper's values for the codec and the rate.",
    click.option("--iterations", type=int, metavar="N", help="The most iterations."),
    click.option("--delta", type=float, metavar="X", help="The size that scales the step set."),
    click.option("--steps", type=_numbers, metavar="A,B,...", help="The step set, in units of delta."),
    click.option("--lambda", "lam", type=float, metavar="X", help="The ADMM penalty."),
    click.option("--beta", type=float, metavar="X", help="The weight of the prior."),
    click.option("--mu", type=float, metavar="X", help="The pull towards the last estimate."),
    click.option("--block", type=_block, metavar="HxW", help="The size of the Jacobian's blocks."),
    click.option("--rate", type=float, metavar="X", help="Bits per pixel, in place of the file's."),
    click.option("--tolerance", type=float, metavar="X", help="Stop when mean |x - v| is below this."),
    click.option("--stop-on-rise/--no-stop-on-rise", default=None, help="Stop when mean |x - v| rises."),
    click.option("--scratch", type=PATH, metavar="FOLDER", help="Space for the Jacobian, which all nodes see."),
)


def keywords_from(given: dict[str, Any]) -> dict[str, Any]:
    """Turn a command's flags into the keywords of the public functions."""
    names = [each.name for each in dataclasses.fields(PaperSettings)]
    overrides = {name: given[name] for name in names if given[name] is not None}
    paper = PaperSettings(**overrides) if overrides else None
    return {name: value for name, value in given.items() if name not in (*names, "as_json")} | {"paper": paper}
