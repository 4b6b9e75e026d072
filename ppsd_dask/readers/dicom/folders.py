"""A whole-slide image as scanners store it: a folder with a file for each level, the label and the overview."""

import os
from collections.abc import Callable, Iterable

from ... import storage
from ...errors import InputError, reading

SLIDE_CLASS = "1.2.840.10008.5.1.4.1.1.77.1.6"
_MOST_STRAYS = 8  # such as DICOMDIR and a scanner's log. More are a dataset's files, which a search must see


def is_slide_head(head: bytes) -> bool:
    return head[128:132] == b"DICM" and SLIDE_CLASS.encode() in head[132:]


def file_names(folder: str) -> list[str]:
    if storage.is_url(folder):
        return sorted(name for name, is_folder in storage.remote.list_folder(folder) if not is_folder)
    with os.scandir(folder) as entries:
        return sorted(each.name for each in entries if each.is_file())


def _series_of(location: str) -> str:
    from .header import AFTER_SERIES, Header

    with reading(location):
        return str(Header.read(location, AFTER_SERIES).dataset.get("SeriesInstanceUID"))


def slide_files(
    folder: str, names: Iterable[str], head_of: Callable[[str], bytes], holds_pictures: Callable[[bytes], bool]
) -> list[str]:
    """The files of the one slide in a folder. Empty if there is any other picture, which ends the reading."""
    files, series, strays = [], set(), 0
    for location in (storage.join(folder, name) for name in names if not name.startswith(".")):
        try:
            head = head_of(location)
            if is_slide_head(head):
                series.add(_series_of(location))
                files.append(location)
            elif holds_pictures(head) or (strays := strays + 1) > _MOST_STRAYS:
                return []
        except (OSError, InputError):  # taken one by one, the file at fault is named
            return []
        if len(series) > 1:
            return []
    return files
