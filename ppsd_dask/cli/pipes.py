"""`-` as the input or the output. Files stand in for the pipes, since readers and writers need to seek."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import storage
from ..errors import InputError, SettingsError, writing
from ..readers import usual_suffix
from ..writers import FORMATS, format_of
from .terminal import aliases, say

PIPE = "-"


def _check(given: dict[str, Any]) -> None:
    if len(given["inputs"]) != 1 or given["lists"] or given["shard"] or given["root"]:
        raise SettingsError("a pipe takes one input")
    if given["inputs"][0] == PIPE and not (given["output"] == PIPE or format_of(given["output"] or "")):
        raise SettingsError("with - as the input, -o must name a file, or be -")
    if given["inputs"][0] == PIPE and sys.stdin.isatty():
        raise SettingsError("standard input is a terminal; pipe a picture into it")
    if given["output"] != PIPE:
        return
    if given["as_json"] or given["format"] == "zarr":
        raise SettingsError("standard output takes one picture file: neither --json nor Zarr")
    if sys.stdout.isatty():
        raise SettingsError("standard output is a terminal; pipe it, or send it to a file")


def _read_input(folder: Path) -> str:
    with writing(folder), (folder / "input").open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
    name = storage.normalise(folder / "input")
    return storage.normalise(Path(name).rename(name + usual_suffix(name)))


def _send(result: Path) -> None:
    if len(list(result.parent.iterdir())) > 1:
        say("standard output: a pipe has no room for the world file; TIFF holds a map's place itself")
    with writing("standard output"), result.open("rb") as file:
        shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()


@contextlib.contextmanager
def through_pipes(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The command's arguments, with files in place of the pipes."""
    if PIPE not in (*given["inputs"], given["output"]):
        yield given
        return
    _check(given)
    with tempfile.TemporaryDirectory(prefix="ppsd-") as folder:
        (source,), output = given["inputs"], given["output"]
        if source == PIPE:
            aliases[source := _read_input(Path(folder))] = "standard input"
        elif storage.is_folder(source) and not storage.is_zarr(source):
            raise InputError(f"{source}: is a folder, and standard output takes one picture")
        if output == PIPE:
            kind = (format_of(source) if given["format"] == "same" else given["format"]) or "png"
            output = storage.normalise(
                Path(folder, "out", f"result{FORMATS['tiff' if kind == 'zarr' else kind].suffixes[0]}")
            )
            aliases[output] = "standard output"
        yield given | {"inputs": [source], "output": output}
        if given["output"] == PIPE and Path(output).exists():
            _send(Path(output))
