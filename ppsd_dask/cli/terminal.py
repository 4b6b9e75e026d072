"""Messages and progress, on stderr."""

import contextlib
import errno
import io
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..clusters import Progress, no_progress
from ..errors import DiskFullError, reason, without_secrets

aliases: dict[str, str] = {}  # what to call the files that stand in for pipes


def say(message: str) -> None:
    """Print a message on stderr. Paths below the current folder are shown as the user would type them."""
    for name, alias in aliases.items():
        message = message.replace(name, alias)
    with contextlib.suppress(OSError):
        if (here := Path.cwd().as_posix()) != "/":
            message = f" {message}".replace(f" {here}/", " ")[1:]
    with contextlib.suppress(OSError):  # there is nobody left to tell, and the work goes on
        print(f"ppsd: {without_secrets(message)}", file=sys.stderr, flush=True)


class _Output(io.RawIOBase):
    """Standard output, whose faults get one line wherever they happen."""

    def __init__(self, descriptor: int | None) -> None:
        self.descriptor, self.has_failed = descriptor, False

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self.descriptor is not None and os.isatty(self.descriptor)

    def write(self, data: Any) -> int:
        if self.has_failed:
            return len(data)
        try:
            if self.descriptor is None:
                raise OSError(errno.EBADF, "it is closed")
            return os.write(self.descriptor, data)
        except OSError as error:
            self.has_failed = True
            # Nor can any later file's line be written, so the run ends.
            raise DiskFullError(f"standard output: cannot be written: {reason(error)}") from error


@contextlib.contextmanager
def guarded_output() -> Iterator[None]:
    if sys.stderr is None:
        sys.stderr = io.StringIO()
    if sys.stdout is not sys.__stdout__:  # a caller takes the output
        yield
        return
    own = sys.stdout
    raw = _Output(own.fileno() if own else None)
    encoding, errors = (own.encoding, own.errors) if own else (None, None)
    text = io.TextIOWrapper(io.BufferedWriter(raw), encoding, errors, line_buffering=raw.isatty())
    with contextlib.redirect_stdout(text):
        try:
            yield
        finally:
            text.flush()


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # In a log or a pipe, a failure is to be the only line about its file. A terminal has bars for progress.
        if ("status" if sys.stderr.isatty() else "kernels") not in record.name:
            say(record.getMessage())


def show_library_messages() -> None:
    logger = logging.getLogger("ppsd_dask")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_Messages()], False


@contextlib.contextmanager
def progress_bars() -> Iterator[Progress]:
    """Show one bar for files and one for the work within a file, if stderr is a terminal."""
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
