"""`-` as the input or the output. Files stand in for the pipes, since readers and writers need to seek."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import storage
from ..containers import is_container, is_named_like_a_container, split_suffix
from ..datasets.finding.pipes import spool, spooled
from ..errors import InputError, SettingsError, reading, writing
from ..formats import DEFAULT, FOR_SLIDES, SINKS, head_of, needs_tiff, sink_for, sink_like
from .terminal import aliases, say

PIPE = "-"


def _check(given: dict[str, Any]) -> None:
    output = given["output"] or ""
    if len(given["inputs"]) != 1 or given["lists"] or given["shard"] or given["root"]:
        raise SettingsError("a pipe takes one input")
    if given["inputs"][0] == PIPE and not (output == PIPE or sink_for(output) or is_named_like_a_container(output)):
        raise SettingsError("with - as the input, -o must name a file, or be -")
    if given["inputs"][0] == PIPE and sys.stdin is None:
        raise InputError("standard input: is closed")
    if given["inputs"][0] == PIPE and sys.stdin.isatty():
        raise SettingsError("standard input is a terminal; pipe a picture into it")
    if given["output"] != PIPE:
        return
    if given["as_json"] or (given["format"] in SINKS and SINKS[given["format"]].is_store):
        raise SettingsError("standard output takes one picture file: neither --json nor Zarr")
    if sys.stdout.isatty():
        raise SettingsError("standard output is a terminal; pipe it, or send it to a file")


def _suffix_for(source: str, kind: str | None) -> str:
    """Of the file that stands in for standard output."""
    with reading(source):
        head = b"" if storage.is_zarr(source) or storage.is_folder(source) else head_of(source)
        if is_container(source, head):
            return split_suffix(source)[1] if is_named_like_a_container(source) else ".tar"
    if kind == "same":
        own = sink_like(head) if head else FOR_SLIDES
        return (own if own and sink_for(own.suffixes[0]) else DEFAULT).suffixes[0]
    return (SINKS[kind] if kind else FOR_SLIDES if needs_tiff(source, head) else DEFAULT).suffixes[0]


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
    (source,), output = given["inputs"], given["output"]
    named_pipes = [source] if source != PIPE and storage.is_pipe(source) else []
    with tempfile.TemporaryDirectory(prefix="ppsd-") as folder, spooled(named_pipes) as spools:
        if source == PIPE:
            aliases[source := spool(sys.stdin.buffer, "standard input", Path(folder, "input"))] = "standard input"
        elif spools:
            aliases[source := spools[source]] = named_pipes[0]
        elif storage.is_folder(source) and not storage.is_zarr(source):
            raise InputError(f"{source}: is a folder, and standard output takes one picture")
        if output == PIPE:
            output = storage.normalise(Path(folder, "out", f"result{_suffix_for(source, given['format'])}"))
            aliases[output] = "standard output"
        yield given | {"inputs": [source], "output": output}
        if given["output"] == PIPE and Path(output).exists():
            _send(Path(output))
