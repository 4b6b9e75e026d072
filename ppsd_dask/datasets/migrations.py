"""Take up the results and records that earlier releases left."""

import dataclasses
import shutil

from .. import storage
from ..engine.functions import UNREADABLE
from ..engine.settings import Settings
from ..storage.atomic import atomic_file
from ..storage.stamp import Stamp
from .record import default_places, files_of, is_record
from .selection import Shard


def former_settings(settings: Settings, earlier: Stamp) -> Settings | None:
    """Return the settings as the release that wrote `earlier` would have fingerprinted them, if it is an older one."""
    if earlier.version >= 3:
        return None
    if (settings.functions or "").startswith(UNREADABLE):
        return None
    former = dataclasses.replace(settings, functions=None)  # no release told one function from another
    if earlier.method is None and settings.method == "classic":  # which version 1 called auto
        former = dataclasses.replace(former, method="auto")
    return former


def hide_visible_record(folder: str, record: str, shard: Shard | None) -> None:
    """Move what earlier runs recorded under the visible name to a hidden `record`. A shard moves only its own."""
    *hidden, visible = default_places(folder)
    if record not in hidden:
        return
    for own, names in files_of(visible).items():
        for name in filter(is_record, names if shard in (None, own) else ()):
            moved = record.removesuffix(".jsonl") + name.removeprefix(visible.removesuffix(".jsonl"))
            with atomic_file(moved, like=[name]) as file:
                for part in filter(storage.exists, (name, moved)):
                    with storage.open_binary(part) as lines:
                        shutil.copyfileobj(lines, file)
            storage.remove(name)
