"""Find files by patterns and in folders, and tell pictures from the rest."""

import glob
import os
import re

from .. import storage
from ..readers import is_picture
from ..storage import remote
from ..storage.stamp import read_stamp
from ..writers import FORMATS

_MAGIC = re.compile(r"[*?\[]")
_OURS = re.compile(r".*\.partial|ppsd-run[\w.-]*\.jsonl", re.DOTALL)
_FILE_SUFFIXES = (
    ".svs",
    ".bmp",
    ".j2k",
    ".jpf",
    *(x for kind, each in FORMATS.items() if kind != "zarr" for x in each.suffixes),
)


def is_named_like_a_picture(location: str) -> bool:
    return location.lower().endswith(_FILE_SUFFIXES) and "/._" not in location


def is_fresh_picture(location: str) -> bool:
    try:
        return not read_stamp(location) and is_picture(location)
    except OSError:
        return False


def fixed_part(pattern: str) -> str:
    return _MAGIC.split(pattern)[0].rpartition("/")[0]


def matches(argument: str) -> list[str]:
    """None for a name that exists as it is."""
    if not _MAGIC.search(argument) or remote.is_web(argument) or storage.exists(argument):
        return []
    if not storage.is_url(argument):
        return sorted(map(storage.normalise, glob.glob(argument, recursive=True)))  # noqa: PTH207
    with remote.filesystem(argument) as (system, path):
        return [fixed_part(argument) + each.removeprefix(fixed_part(path)) for each in sorted(system.glob(path))]


def _local_entries(folder: str) -> list[tuple[str, bool]]:
    """Links to folders are not followed, as they may loop. A broken link counts as a file, so that it is named."""
    with os.scandir(folder) as listing:
        return [
            (each.name, each.is_dir(follow_symlinks=False))
            for each in listing
            if (each.is_symlink() and not os.path.exists(each)) or each.is_file() or each.is_dir(follow_symlinks=False)  # noqa: PTH110
        ]


def list_folder(folder: str) -> tuple[list[str], list[str]]:
    """The names of its files and Zarr stores, and of its other folders."""
    named = remote.list_folder(folder) if storage.is_url(folder) else _local_entries(folder or "/")
    files = sorted(name for name, is_folder in named if not is_folder and not _OURS.fullmatch(name))
    folders = sorted(name for name, is_folder in named if is_folder and name[0] != "." and not _OURS.fullmatch(name))
    stores = {name: None for name in folders if storage.is_zarr(f"{folder}/{name}")}
    return [*files, *stores], [name for name in folders if name not in stores]
