"""Find files by patterns and in folders, and tell images from the rest by their first bytes."""

import glob
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from braceexpand import braceexpand

from .. import containers, storage
from ..engine.destination import are_identical
from ..errors import SettingsError, printable
from ..formats import (
    DICOM,
    SniffedFile,
    is_dicom_slide_folder,
    is_image_head,
    is_named_like_an_image,
    read_stamp,
    sniff,
)
from ..storage import remote
from ..storage.spill import in_order
from ..storage.stamp import Stamp
from .indexes import INDEX, rebuilder_for

EARLIER_RESULT, NO_IMAGE = "an earlier result", "not an image"
NOT_ENTERED = "a hidden or unfinished folder, or a link in a loop, which a search does not enter"
NEEDS_FLAG = "a container or DICOM, which a search takes with --containers"
_MAGIC = re.compile(r"[*?\[]")
_NUMBER_RANGE = re.compile(r"\{(-?\d+)\.\.(-?\d+)")
_MOST_EXPANDED = 10_000_000
_MOST_SLIDE_FILES = 10_000
_OURS = re.compile(r"\..*\.partial|(?:\.|\..*\.)?ppsd-run[\w.-]*\.jsonl", re.DOTALL)


def has_an_images_name(location: str) -> bool:
    name = storage.file_name(location)
    return is_named_like_an_image(name) and not name.startswith("._")


def stamp_of(location: str) -> Stamp | None:
    """Return the stamp of a finished image or container."""
    if stamp := read_stamp(location):
        return stamp
    try:
        text = None if storage.is_pipe(location) else containers.read_container_stamp(location, sniff(location).head)
    except OSError:
        return None
    return Stamp.found_in(text.encode()) if text else None


def sniff_input(location: str, *, keeps_content: bool = False) -> SniffedFile:
    """Tell what an input is. A folder that is listed only to be passed over is of no format."""
    try:
        return sniff(location, keeps_content=keeps_content)
    except OSError:
        if why_passed_over(location) == NOT_ENTERED:
            return SniffedFile(location, None)
        raise


def is_container(sniffed: SniffedFile) -> bool:
    return containers.is_container(str(sniffed.location), sniffed.head)


def is_copy_beside_its_input(location: str) -> bool:
    """Return True for NAME.restored.EXT if it has the bytes of NAME.EXT."""
    before, mark, after = location.rpartition(".restored")
    return bool(mark) and are_identical(location, before + after)


def _leads_back(link: Path) -> bool:
    """Return True if a link's target holds one of the folders on the way to the link."""
    return any(folder.resolve().is_relative_to(link.resolve()) for folder in link.parents)


def _is_passed_over(folder: str, name: str, is_folder: bool, is_link: bool, *, follows_links: bool) -> bool:
    if is_folder and is_link and (not follows_links or _leads_back(Path(folder or "/", name))):
        return True
    return name.endswith(".partial") or (is_folder and name.startswith("."))


def why_passed_over(location: str) -> str | None:
    """Return why a hidden, unfinished or looping entry is not taken. Only --copy-others lists those."""
    folder, name = storage.split(location)
    is_link = not storage.is_url(location) and Path(location).is_symlink()
    if not (is_link or name.startswith(".") or name.endswith(".partial")):
        return None
    is_folder = storage.is_folder(location)
    if not _is_passed_over(folder, name, is_folder, is_link, follows_links=True):
        return None
    return NOT_ENTERED if is_folder else NO_IMAGE


def why_skipped(sniffed: SniffedFile, *, takes_containers: bool) -> str | None:
    """Return why a search does not take a file. One that is named like an image and is none is taken, and fails."""
    location, head, is_dicom = str(sniffed.location), sniffed.head, bool(sniffed.head) and sniffed.format == DICOM
    name, holds_members = storage.file_name(location), is_container(sniffed)
    if head and not is_image_head(head) and rebuilder_for(name, head):
        return INDEX
    if head and name == "_common_metadata":  # a Parquet folder's schema, with no offsets
        return NO_IMAGE
    if (stamp_of(location) if holds_members else sniffed.stamp()) or is_copy_beside_its_input(location):
        return EARLIER_RESULT
    if (holds_members or is_dicom) and not takes_containers:
        return NEEDS_FLAG
    if holds_members or sniffed.is_image or (has_an_images_name(location) and not is_dicom):
        return None
    if takes_containers and containers.is_named_like_a_container(name):
        return None
    return sniffed.refusal or NO_IMAGE


def expand_braces(argument: str) -> Iterator[str]:
    """Expand braces as a shell or WebDataset does, unless something has that very name.

    >>> list(expand_braces("{a,b}-{09..10}.tar"))
    ['a-09.tar', 'a-10.tar', 'b-09.tar', 'b-10.tar']
    """
    address, query = storage.urls.split_query(argument)
    if "{" not in address or (not storage.is_web(argument) and storage.exists(argument)):
        return iter([argument])
    if math.prod(abs(int(last) - int(first)) + 1 for first, last in _NUMBER_RANGE.findall(address)) > _MOST_EXPANDED:
        raise SettingsError(f"{printable(argument)}: stands for more than {_MOST_EXPANDED:,} names")
    try:
        return (each + query for each in braceexpand(address, escape=False))
    except ValueError:  # unbalanced braces are part of a name
        return iter([argument])


def fixed_part(pattern: str) -> str:
    """Return the folder before a pattern's first wildcard."""
    while _MAGIC.search(pattern) and (folder := storage.split(pattern)[0]) != pattern:
        pattern = folder
    return pattern


def matches(argument: str) -> Iterator[str]:
    """Yield the matches of a glob. A name that exists as it is has none."""
    if not _MAGIC.search(argument) or storage.is_web(argument) or storage.exists(argument):
        return
    if not storage.is_url(argument):
        found = glob.iglob(argument, recursive=True)  # noqa: PTH207
        yield from (name for (name,) in in_order((storage.normalise(each),) for each in found))
        return
    with remote.filesystem(argument) as (system, path):
        below = [each.removeprefix(fixed_part(path)).lstrip("/") for each in sorted(system.glob(path))]
    yield from (storage.join(fixed_part(argument), each) for each in below)


class Entry(NamedTuple):
    is_subfolder: bool  # a folder that is searched, and not itself one image
    is_folder: bool
    name: str
    is_link: bool


def _local_entries(folder: str) -> Iterator[tuple[str, bool, bool]]:
    """Yield each entry's name, and whether it is a folder and a link. A broken link counts as a file."""
    with os.scandir(folder) as listing:
        for each in listing:
            if each.is_symlink() and not os.path.exists(each):  # noqa: PTH110
                yield each.name, False, True
            elif each.is_file() or each.is_dir():
                yield each.name, each.is_dir(), each.is_symlink()


def entries_of(
    folder: str, *, takes_slides: bool = False, lists_all: bool = False, enters: Callable[[str], bool] | None = None
) -> Iterator[Entry]:
    """List files, then folders that are one image, then the others; each by name. An OSError is raised at once.

    `enters` tells which Zarr stores to search like any folder. To list all is to follow links to folders too.
    """

    def is_subfolder(name: str) -> bool:
        location = storage.join(folder, name)
        if enters and name.lower().endswith(".zarr") and enters(location):
            return True
        return not (storage.is_zarr(location) or (takes_slides and is_slide_folder(location)))

    is_url = storage.is_url(folder)
    found = ((*each, False) for each in remote.list_folder(folder)) if is_url else _local_entries(folder or "/")
    rows = (
        (is_folder and not is_passed_over and is_subfolder(name), is_folder, name, is_link)
        for name, is_folder, is_link in found
        if not _OURS.fullmatch(name)
        and (
            not (is_passed_over := _is_passed_over(folder, name, is_folder, is_link, follows_links=lists_all))
            or lists_all
        )
    )
    return map(Entry._make, in_order(rows))


def inputs_in(folder: str) -> Iterator[str]:
    return (each.name for each in entries_of(folder) if not each.is_subfolder)


def is_slide_folder(folder: str) -> bool:
    """Return True if a folder holds the levels of one DICOM slide, and no further folders."""
    try:
        found = list(itertools.islice(entries_of(folder), _MOST_SLIDE_FILES + 1))
    except OSError:
        return False
    may_be = len(found) <= _MOST_SLIDE_FILES and not any(each.is_subfolder for each in found)
    return may_be and is_dicom_slide_folder(folder, [each.name for each in found])


def table_format_of(folder: str) -> str | None:
    """Return "a Delta", "a Hudi" or "an Iceberg" if the folder has such a table's log."""
    if storage.is_web(folder):
        return None
    for name, kind in (("_delta_log", "a Delta"), (".hoodie", "a Hudi")):
        if storage.is_folder(storage.join(folder, name)):
            return kind
    metadata = storage.join(folder, "metadata")
    names = inputs_in(metadata) if storage.is_folder(metadata) else ()
    return "an Iceberg" if any(name.endswith((".metadata.json", ".metadata.json.gz")) for name in names) else None
