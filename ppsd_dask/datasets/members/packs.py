"""A few members in one file of the workspace: a task's input, or what came of it.

A pack is a CRC-32 of all that follows, a line of JSON that lists its items, and then their bytes.
"""

import json
import zlib
from collections.abc import Iterable, Iterator

from ... import storage
from ...engine.staging.workspace import Workspace
from ...errors import OutputError, printable, writing
from ...storage.atomic import atomic_file
from .sorting import Item

VERSION = 2
_MOST_ITEMS = 64
_MOST_BYTES = 2**19  # a few megapixels, if they are coarse enough to gain
_PACKS_OF_ONE_SIZE = 8

Pack = list[Item]


def packed(items: Iterable[Item], *, one_by_one: bool = False) -> Iterator[Pack]:
    """Group items into packs. The first are small, so that a short container has work for every worker too."""
    pack: Pack = []
    count = size = 0
    for item in items:
        pack.append(item)
        size += len(item.data)
        if one_by_one or size >= _MOST_BYTES or len(pack) >= min(1 + count // _PACKS_OF_ONE_SIZE, _MOST_ITEMS):
            yield pack
            pack, count, size = [], count + 1, 0
    if pack:
        yield pack


def write(space: Workspace, name: str, pack: Pack) -> None:
    listing = {"version": VERSION, "items": [vars(item) | {"data": len(item.data)} for item in pack]}
    body = b"".join([json.dumps(listing).encode(), b"\n", *(item.data for item in pack)])
    space.check()
    with atomic_file(f"{space.folder}/{name}", space.name) as file:
        file.writelines([zlib.crc32(body).to_bytes(4, "big"), body])


def find(space: Workspace, name: str, version: int = VERSION) -> Pack | None:
    """Return a pack, or None unless it is there, whole, and of this version."""
    with writing(space.name):
        try:
            content = storage.read_bytes(f"{space.folder}/{name}")
        except FileNotFoundError:
            return None
    if content[:4] != zlib.crc32(memoryview(content)[4:]).to_bytes(4, "big") or not (at := content.find(b"\n", 4) + 1):
        return None
    if (listing := json.loads(content[4:at]))["version"] != version:
        return None
    pack = []
    for fields in listing["items"]:
        data, at = content[at : at + fields["data"]], at + fields["data"]
        pack.append(Item(**fields | {"data": data, "messages": tuple(fields["messages"])}))
    return pack


def read(space: Workspace, name: str) -> Pack:
    if (pack := find(space, name)) is None:
        space.check()
        raise OutputError(f"{printable(space.folder)}/{name}: has vanished; run the same command again")
    return pack
