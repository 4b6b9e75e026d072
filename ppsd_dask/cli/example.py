"""ppsd example"""

from pathlib import Path

import click

from .. import clusters
from ..errors import PpsdError, SettingsError, printable

_FOLDER = Path(clusters.__file__).with_name("example_files")  # in a checkout, a link to cluster/


def _purpose(path: Path) -> str:
    """The first sentence of its first comment."""
    comment = next(line for line in path.read_text(encoding="utf-8").splitlines() if line.startswith("# "))
    return comment.removeprefix("# ").partition(". ")[0].removesuffix(".")


@click.command()
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """Print a cluster file or a job script to start from. Without NAME, list them."""
    if not _FOLDER.is_dir():
        raise PpsdError("the examples are missing: ppsd was installed from a checkout that has no symbolic links")
    files = {path.name: path for path in sorted(_FOLDER.iterdir()) if path.suffix in (".yaml", ".sbatch", ".sh")}
    if name is None:
        for each, path in files.items():
            click.echo(f"{each:{max(map(len, files))}}  {_purpose(path)}")
    elif found := files.get(name.removeprefix("cluster/")):
        click.echo(found.read_bytes(), nl=False)
    else:
        raise SettingsError(f"{printable(name)}: no such example; choose from {', '.join(files)}")
