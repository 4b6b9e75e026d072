"""Find files by patterns and in folders, and tell pictures from the rest."""

import glob
import itertools
import math
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from .. import containers, storage
from ..engine.destination import are_identical
from ..errors import SettingsError, printable
from ..readers import head_of, is_dicom, is_dicom_slide_folder, is_picture, known_refusal
from ..storage import remote
from ..storage.stamp import Stamp, read_stamp
from ..writers import SINKS

EARLIER_RESULT, NO_PICTURE = "an earlier result", "not a picture"
NEEDS_FLAG = "a container or DICOM, which a search takes with --containers"

_MAGIC = re.compile(r"[*?\[]")
_BRACES = re.compile(r"\{(\d+\.\.\d+|[^{},]*(?:,[^{},]*)+)\}")
_MOST_EXPANDED = 10_000_000
_OURS = re.compile(r".*\.partial|ppsd-run[\w.-]*\.jsonl", re.DOTALL)
_FILE_SUFFIXES = (
    ".svs",
    ".bmp",
    ".j2k",
    ".jpf",
    *(x for each in SINKS.values() if not each.is_store for x in each.suffixes),
)


def is_named_like_a_picture(location: str) -> bool:
    name = storage.split(location)[1]
    return name.lower().endswith(_FILE_SUFFIXES) and not name.startswith("._")


def stamp_of(location: str) -> Stamp | None:
    """That of a finished picture or container."""
    if stamp := read_stamp(location):
        return stamp
    try:
        text = None if storage.is_pipe(location) else containers.read_container_stamp(location, head_of(location))
    except OSError:
        return None
    return Stamp.found_in(text.encode()) if text else None


def head_if_a_file(location: str) -> bytes:
    is_file = (storage.is_url(location) and is_named_like_a_picture(location)) or not storage.is_folder(location)
    return head_of(location) if is_file and not storage.is_zarr(location) else b""


def why_skipped(location: str, head: bytes, *, takes_containers: bool) -> str | None:
    """For what a search turned up. A file that is named like a picture and is none is taken, and fails."""
    is_container = containers.is_container(location, head)
    before, mark, after = location.rpartition(".restored")
    if (stamp_of if is_container else read_stamp)(location) or (mark and are_identical(location, before + after)):
        return EARLIER_RESULT
    if (is_container or is_dicom(head)) and not takes_containers:
        return NEEDS_FLAG
    if is_container:
        return None
    if (is_named_like_a_picture(location) and not is_dicom(head)) or is_picture(location):
        return None
    if takes_containers and containers.is_named_like_a_container(location):
        return None
    return known_refusal(location) or NO_PICTURE


def _alternatives(text: str) -> "range | list[str]":
    if "," in text:
        return text.split(",")
    first, last = map(int, text.split(".."))
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def expand_braces(argument: str) -> Iterator[str]:
    """As a shell or WebDataset does, unless something has that very name.

    >>> list(expand_braces("{a,b}-{09..10}.tar"))
    ['a-09.tar', 'a-10.tar', 'b-09.tar', 'b-10.tar']
    """
    pieces = _BRACES.split(argument)
    if len(pieces) == 1 or (not remote.is_web(argument) and storage.exists(argument)):
        yield argument
        return
    choices = [_alternatives(each) for each in pieces[1::2]]
    if (
        math.prod(abs(each.stop - each.start) if isinstance(each, range) else len(each) for each in choices)
        > _MOST_EXPANDED
    ):
        raise SettingsError(f"{printable(argument)}: stands for more than {_MOST_EXPANDED:,} names")
    widths = [
        max((len(end) for end in each.split("..") if re.fullmatch(r"0\d+", end)), default=0) for each in pieces[1::2]
    ]
    for chosen in itertools.product(*choices):
        pieces[1::2] = [
            each if isinstance(each, str) else f"{each:0{width}}" for each, width in zip(chosen, widths, strict=True)
        ]
        yield "".join(pieces)


def fixed_part(pattern: str) -> str:
    """The folder before the first wildcard."""
    while _MAGIC.search(pattern) and (folder := storage.split(pattern)[0]) != pattern:
        pattern = folder
    return pattern


def matches(argument: str) -> list[str]:
    """None for a name that exists as it is."""
    if not _MAGIC.search(argument) or remote.is_web(argument) or storage.exists(argument):
        return []
    if not storage.is_url(argument):
        return sorted(map(storage.normalise, glob.glob(argument, recursive=True)))  # noqa: PTH207
    with remote.filesystem(argument) as (system, path):
        below = (each.removeprefix(fixed_part(path)).lstrip("/") for each in sorted(system.glob(path)))
        return [storage.join(fixed_part(argument), each) for each in below]


class Listing(NamedTuple):
    inputs: list[str]  # files, and folders that are one picture
    folders: list[str]
    links: list[str]  # among the inputs


def _local_entries(folder: str, links: list[str]) -> Iterator[tuple[str, bool]]:
    """Links to folders are not followed, as they may loop. A broken link counts as a file, so that it is named."""
    with os.scandir(folder) as listing:
        for each in listing:
            if each.is_symlink() and (not os.path.exists(each) or each.is_file()):  # noqa: PTH110
                links.append(each.name)
                yield each.name, False
            elif each.is_file(follow_symlinks=False) or each.is_dir(follow_symlinks=False):
                yield each.name, each.is_dir()


def is_slide_folder(folder: str) -> bool:
    """Whether it holds the levels of one DICOM slide, and no further folders."""
    try:
        found = list_folder(folder)
    except OSError:
        return False
    return not found.folders and is_dicom_slide_folder(folder, found.inputs)


def list_folder(folder: str, *, takes_slides: bool = False) -> Listing:
    files, folders, links = list[str](), list[str](), list[str]()
    for name, is_folder in (
        remote.list_folder(folder) if storage.is_url(folder) else _local_entries(folder or "/", links)
    ):
        if not _OURS.fullmatch(name) and not (is_folder and name.startswith(".")):
            (folders if is_folder else files).append(name)
    files.sort()
    others = list[str]()
    for name in sorted(folders):
        location = storage.join(folder, name)
        is_one_picture = storage.is_zarr(location) or (takes_slides and is_slide_folder(location))
        (files if is_one_picture else others).append(name)
    return Listing(files, others, links)
