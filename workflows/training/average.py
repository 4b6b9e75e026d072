"""python -m workflows.training.average EARLIER LATER OUTPUT"""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from ppsd_dask.denoisers.weights import read_weights, write_weights
from ppsd_dask.errors import SettingsError

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("earlier", type=_FILE)
@click.argument("later", type=_FILE)
@click.argument("output", type=_FILE)
def main(earlier: Path, later: Path, output: Path) -> None:
    """The mean of a short run's weights and those that it began with. It keeps much of what either does well."""
    try:
        first, second = read_weights(earlier), read_weights(later)
    except SettingsError as error:
        raise SystemExit(str(error)) from None
    if (first.kind, first.scales, first.width) != (second.kind, second.scales, second.width):
        raise SystemExit(f"{later}: is a network of another shape than {earlier}")
    arrays = {name: ((first.arrays[name] + each) / 2).astype(np.float16) for name, each in second.arrays.items()}
    write_weights(output, replace(second, arrays=arrays))


if __name__ == "__main__":
    main()
