"""Inputs that can be read only once. Files stand in for them, since readers need to seek."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from ... import storage
from ...errors import printable, reading, writing
from ..outcomes import Outcome


def spool(stream: BinaryIO, name: str, into: Path) -> str:
    """A fault in reading is told under `name`."""
    with writing(into), into.open("wb") as file:
        while True:
            with reading(name):
                block = stream.read(2**20)
            if not block:
                return storage.normalise(into)
            file.write(block)


@contextlib.contextmanager
def spooled(pipes: Sequence[str]) -> Iterator[dict[str, str]]:
    """The file that holds each pipe's bytes."""
    with contextlib.ExitStack() as stack:
        spools = {}
        for name in dict.fromkeys(pipes):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ppsd-"))
            with reading(name), Path(name).open("rb") as stream:
                spools[name] = spool(stream, name, Path(folder, Path(name).name))
        yield spools


def under_its_own_name(outcome: Outcome, spools: dict[str, str]) -> Outcome:
    for name, file in spools.items():
        if outcome.input == file:
            messages = tuple(each.replace(printable(file), printable(name)) for each in outcome.messages)
            return dataclasses.replace(outcome, input=name, messages=messages)
    return outcome
