"""Take up the results, records and unfinished work that earlier releases left.

A format that only gained fields needs nothing here, since its reader gives them defaults.
"""

import contextlib
import dataclasses
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from .. import storage
from ..storage.atomic import atomic_file, hidden_name
from ..storage.stamp import Stamp
from .functions import UNREADABLE
from .settings import Settings

if TYPE_CHECKING:
    from ..picture.source import Source

# Its release restored masks and dropped payloads, so the results in such a pack count only member by member.
FORMER_PACK_VERSION = 1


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


def can_finish_tiles(earlier: Stamp, source: "Source", settings: Settings) -> bool:
    """Return True if today's classic method makes the same tiles as the release that began a store."""
    from ..picture.pasts import InsetSource, PastSource
    from ..picture.stack import StackSource

    info, is_classic = source.info, (earlier.method or "classic").startswith("classic") and settings.method != "paper"
    is_new_kind = isinstance(source, StackSource | PastSource | InsetSource) or source.validity
    is_read_otherwise = info.range or info.notes or info.premultiplied or info.unchanged
    return is_classic and info.samples.bits == 8 and not (is_new_kind or is_read_otherwise)


def make_private(workspace: str) -> None:
    """Close a workspace to other users. Earlier releases left it open."""
    if not storage.is_url(workspace):
        with contextlib.suppress(OSError):
            Path(workspace).chmod(Path(workspace).stat().st_mode & ~0o077)


def former_scratch_name(result: str) -> str:
    """Return where earlier releases wrote a file, or put a store aside."""
    return hidden_name(result, "")


def move_record_file(name: str, moved: str) -> None:
    """Move one file of a record to its hidden name, before any lines that are there already."""
    with atomic_file(moved, like=[name]) as file:
        for part in filter(storage.exists, (name, moved)):
            with storage.open_binary(part) as lines:
                shutil.copyfileobj(lines, file)
    storage.remove(name)
