"""Messages and progress, on stderr."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

from ..clusters.progress import Progress, no_progress

aliases: dict[str, str] = {}  # what to call the files that stand in for pipes


def say(message: str) -> None:
    """Paths below the current folder are shown as the user would type them."""
    for name, alias in aliases.items():
        message = message.replace(name, alias)
    with contextlib.suppress(OSError):
        if (here := Path.cwd().as_posix()) != "/":
            message = f" {message}".replace(f" {here}/", " ")[1:]
    print(f"ppsd: {message}", file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # In a log or a pipe, a failure is to be the only line about its file. A terminal has bars for progress.
        if ("watch" if sys.stderr.isatty() else "kernels") not in record.name:
            say(record.getMessage())


def show_library_messages() -> None:
    logger = logging.getLogger("ppsd_dask")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_Messages()], False


@contextlib.contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar for files and one for the work within a file; nothing unless stderr is a terminal."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import progress
    from rich.console import Console

    columns = progress.TextColumn("{task.description}"), progress.BarColumn(), progress.MofNCompleteColumn()
    console = Console(stderr=True, soft_wrap=True)
    bars = progress.Progress(
        *columns, progress.TimeRemainingColumn(), console=console, transient=True, redirect_stdout=False
    )
    rows: dict[bool, progress.TaskID] = {}

    def show(unit: str, done: int, total: int | None) -> None:
        is_files = unit == "files"
        if done == 0 and is_files in rows:
            bars.remove_task(rows.pop(is_files))
        if is_files not in rows:
            rows[is_files] = bars.add_task(unit, total=total)
        bars.update(rows[is_files], completed=done, total=total)

    with bars:
        yield show
