"""python -m workflows.training NETWORK --output FOLDER"""

from pathlib import Path

import click
import torch

from ppsd_dask.cli import tune_process
from ppsd_dask.denoisers.weights import NETWORKS, SHIPPED, read_weights

from ..data import DATA
from .batches import Examples
from .detector import Detector
from .examples import shards
from .loop import Schedule, train
from .originals import Originals
from .restoring import Restoring
from .texture import FEATURES_FROM, Texture

_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_EXAMPLES = {"jpeg": 8000, "other": 7000, "blind": 9000, "detector": 25000, "texture": 4000}
_SHARD = 50


@click.command(context_settings={"show_default": True})
@click.argument("network", type=click.Choice(list(NETWORKS)))
@click.option("--output", type=_FOLDER, required=True, help="For the weights, the curve and the state to resume from.")
@click.option("--originals", "folders", type=_FOLDER, multiple=True, help="Lossless pictures. Default: train and tune.")
@click.option("--cache", type=_FOLDER, help="For the coded examples. Default: in the output folder.")
@click.option("--start", default="shipped", help="shipped, scratch, or a weights file.")
@click.option("--teacher", type=_FILE, help="Weights of the same kind, whose results are most of what is learned.")
@click.option("--steps", type=click.IntRange(1), default=20000)
@click.option("--rate", default=0.004, help="The highest learning rate.")
@click.option("--seed", default=0, help="Give each further run a new one.")
@click.option("--batches", type=click.IntRange(1), default=1, help="Multiply the crops of each step; 10 suits a GPU.")
@click.option("--examples", type=click.IntRange(2), help="How many to code and cache. Default: 4,000 to 25,000.")
@click.option("--workers", type=click.IntRange(1), default=1, help="Processes that code the examples.")
@click.option("--features-from", default=FEATURES_FROM, help="For texture: a ResNet of timm's, by name or as a file.")
def main(network, output, folders, cache, start, teacher, examples, workers, features_from, **schedule) -> None:
    """Train one of the networks, on a GPU if there is one, or else on one core. The same call resumes."""
    tune_process()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.backends.cudnn.benchmark = True
    output.mkdir(parents=True, exist_ok=True)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if network == "detector":
        lesson = Detector(device)
    elif network == "texture":
        lesson = Texture(device, features_from)
    else:
        lesson = Restoring(network, device, teacher and read_weights(teacher))
    examples = examples or _EXAMPLES[NETWORKS[network]]

    def cached(count: int, *, held_out: bool) -> Examples:
        originals = Originals.find(list(folders) or [DATA / "train", DATA / "tune"], held_out=held_out)
        folder, size = (cache or output / "examples") / network, min(_SHARD, count)
        seed = (1,) if held_out else (0, schedule["seed"])
        return Examples(shards(network, originals, folder, count // size, size, seed, workers), device)

    training, held_out = cached(examples, held_out=False), cached(max(2, examples // 16), held_out=True)
    weights = {"shipped": SHIPPED / f"{network}.npz", "scratch": None}.get(start, Path(start))
    train(lesson, training, held_out, Schedule(**schedule), weights, output)


if __name__ == "__main__":
    main()
