"""python -m workflows.training NETWORK --output FOLDER"""

from pathlib import Path

import click
import numpy as np
import torch

from ppsd_dask.cli.process import tune_process
from ppsd_dask.denoisers.weights import NETWORKS, SHIPPED, read_weights

from ..data import DATA
from .detector import Detector
from .examples import shards
from .loop import Schedule, train
from .originals import Originals
from .restoring import Restoring

_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_SHARDS = {"jpeg": 40, "other": 28, "blind": 36, "detector": 100}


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
@click.option("--examples", type=click.IntRange(2), help="How many to code and cache. Default: 5,000 to 25,000.")
def main(network, output, folders, cache, start, teacher, steps, rate, seed, examples) -> None:
    """Train one of the networks, on a GPU if there is one, or else on one core. The same call resumes."""
    tune_process()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    output.mkdir(parents=True, exist_ok=True)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    lesson = (
        Detector(device) if network == "detector" else Restoring(network, device, teacher and read_weights(teacher))
    )
    size = min(250, examples or 250)

    def cached(count: int, *, held_out: bool) -> list[np.ndarray]:
        originals = Originals.find(list(folders) or [DATA / "train", DATA / "tune"], held_out=held_out)
        return shards(network, originals, cache or output / "examples", count, size, held_out=held_out)

    held_out = np.concatenate(cached(3 if network == "detector" else 1, held_out=True))
    training = cached(examples // size if examples else _SHARDS[NETWORKS[network]], held_out=False)
    weights = {"shipped": SHIPPED / f"{network}.npz", "scratch": None}.get(start, Path(start))
    train(lesson, training, held_out, Schedule(steps, rate, seed), weights, output)


if __name__ == "__main__":
    main()
