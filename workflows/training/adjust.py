"""python -m workflows.training.adjust average|strengthen ...: last touches to trained weights."""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from ppsd_dask.denoisers.weights import Weights, read_weights, write_weights
from ppsd_dask.errors import SettingsError

_FILE = click.Path(dir_okay=False, path_type=Path)


def _read(path: Path) -> Weights:
    try:
        return read_weights(path)
    except SettingsError as error:
        raise SystemExit(str(error)) from None


def _write(path: Path, weights: Weights, changed: dict[str, np.ndarray]) -> None:
    arrays = {name: each.astype(np.float16) for name, each in (weights.arrays | changed).items()}
    write_weights(path, replace(weights, arrays=arrays))


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("earlier", type=_FILE)
@click.argument("later", type=_FILE)
@click.argument("output", type=_FILE)
def average(earlier: Path, later: Path, output: Path) -> None:
    """The mean of a short run's weights and those that it began with. It keeps much of what either does well."""
    first, second = _read(earlier), _read(later)
    if (first.kind, first.scales, first.width) != (second.kind, second.scales, second.width):
        raise SystemExit(f"{later}: is a network of another shape than {earlier}")
    _write(output, second, {name: (first.arrays[name] + each) / 2 for name, each in second.arrays.items()})


@main.command()
@click.argument("weights", type=_FILE)
@click.argument("factor", type=click.FloatRange(0, 2))
@click.argument("output", type=_FILE)
def strengthen(weights: Path, factor: float, output: Path) -> None:
    """Multiply a network's corrections. Training counts harm twice, which leaves them a little too weak."""
    found = _read(weights)
    _write(output, found, {"tail": factor * found.arrays["tail"]})


if __name__ == "__main__":
    main()
