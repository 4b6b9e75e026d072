"""ppsd manual."""

import sys
from pathlib import Path

import click
import cloup

from ..errors import PpsdError, SettingsError, printable
from .options import examples

_FOLDER = Path(__file__).parents[1] / "manual"  # in a checkout, a link to docs/


def _title(page: Path) -> str:
    return page.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def _formatted(text: str) -> str:
    from rich.console import Console
    from rich.markdown import Markdown

    console = Console()
    with console.capture() as captured:
        console.print(Markdown(text, hyperlinks=False))
    return captured.get()


@cloup.command(epilog=examples("index", "ppsd manual", "ppsd manual photos"))
@click.argument("page", required=False)
def manual(page: str | None) -> None:
    """Show a page of the manual, or list the pages."""
    if not _FOLDER.is_dir():
        raise PpsdError("the manual is missing: ppsd was installed from a checkout that has no symbolic links")
    pages = {path.stem: path for path in sorted(_FOLDER.glob("*.md"))}
    if page is None:
        for name, path in pages.items():
            click.echo(f"{name:{max(map(len, pages))}}  {_title(path)}")
        click.echo("\nStart with `ppsd manual index` or `ppsd manual photos`.")
    elif not (found := pages.get(Path(page).stem.lower())):  # a link's target, such as docs/photos.md, works too
        raise SettingsError(f"{printable(page)}: no such page; `ppsd manual` lists them")
    elif sys.stdout.isatty():
        click.echo_via_pager(_formatted(found.read_text(encoding="utf-8")))
    else:
        click.echo(found.read_bytes(), nl=False)
