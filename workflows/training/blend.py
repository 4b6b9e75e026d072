"""python -m workflows.training.blend BEFORE AFTER OUTPUT"""

from dataclasses import replace
from pathlib import Path

import click

from ppsd_dask.denoisers.weights import read_weights, write_weights
from ppsd_dask.errors import SettingsError

_FILE = click.Path(dir_okay=False, path_type=Path)
_SHARE = 0.6  # of the later weights


@click.command()
@click.argument("before", type=_FILE)
@click.argument("after", type=_FILE)
@click.argument("output", type=_FILE)
def main(before: Path, after: Path, output: Path) -> None:
    """Average a network's weights from before and after a gentle further run, which tends to beat both."""
    try:
        old, new = read_weights(before), read_weights(after)
    except SettingsError as error:
        raise SystemExit(str(error)) from None
    if (old.kind, old.scales, old.arrays["head"].shape) != (new.kind, new.scales, new.arrays["head"].shape):
        raise SystemExit(f"{after}: is not the same network as {before}")
    arrays = {name: (1 - _SHARE) * old.arrays[name] + _SHARE * each for name, each in new.arrays.items()}
    write_weights(output, replace(new, arrays=arrays))


if __name__ == "__main__":
    main()
