"""The folder behind a result while it is being made.

It is NAME.partial, and a local Zarr result is that folder renamed. Object stores cannot rename, so a remote Zarr
result is built in place. Either way it is no Zarr group until the last step writes the group's metadata.
"""

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ... import storage
from ...errors import OutputError, printable, writing
from ...storage.atomic import partial_name, read_json, write_json
from ...storage.locks import Lock, lock_name
from ...storage.stamp import Stamp
from ...writers import format_of

VERSION = 2
_MARKER = "unfinished.json"


def marker_for(stamp: Stamp) -> dict[str, Any]:
    return {"version": VERSION, **dataclasses.asdict(stamp)}


def stamp_in(marker: dict[str, Any]) -> Stamp:
    return Stamp(marker.get("fingerprint") or Stamp().fingerprint, marker.get("extras"), marker.get("method"))


@dataclass(frozen=True)
class Workspace:
    name: str  # of the result
    marker: dict[str, Any] | None = None  # of the run that works in it

    @property
    def is_in_place(self) -> bool:
        return storage.is_url(self.name) and format_of(self.name) == "zarr"

    @property
    def folder(self) -> str:
        return self.name if self.is_in_place else f"{self.name}.partial"

    def found_marker(self) -> dict[str, Any] | None:
        return read_json(f"{self.folder}/{_MARKER}")

    def is_unfinished_result(self) -> bool:
        return self.is_in_place and not storage.exists(f"{self.folder}/zarr.json") and self.found_marker() is not None

    def start_afresh(self) -> None:
        with writing(self.name):
            if self.is_in_place:  # it stops being a result before any of its chunks go
                write_json(f"{self.folder}/{_MARKER}", marker_for(Stamp()))
                storage.remove(f"{self.folder}/zarr.json")
                for name in {name.partition("/")[0] for name, _ in storage.files_below(self.folder)} - {_MARKER}:
                    storage.remove(f"{self.folder}/{name}")
            else:
                self.discard()
            write_json(f"{self.folder}/{_MARKER}", self.marker or {})

    def discard(self) -> None:
        with writing(self.name):
            if not self.is_in_place:
                storage.remove(f"{self.folder}/{_MARKER}")
            storage.remove(self.folder)

    def check(self) -> None:
        """A worker may outlive its run, and must not write into the next one."""
        from ..chunks import out_of_sight

        if (found := self.found_marker()) is None:
            raise out_of_sight(self.name)
        if found != self.marker:
            raise OutputError(f"{printable(self.name)}: another run has taken it over")

    def publish_group(self, metadata: dict[str, Any]) -> None:
        with writing(self.name):
            if not storage.is_url(self.folder):
                for leftover in Path(self.folder).rglob("*.partial"):  # from workers that were killed
                    leftover.unlink(missing_ok=True)
            write_json(f"{self.folder}/zarr.json", metadata, indent=1)
            if not self.is_in_place:
                if storage.exists(self.name):
                    storage.remove(partial_name(self.name))
                    Path(self.name).rename(partial_name(self.name))
                Path(self.folder).rename(self.name)
                storage.remove(partial_name(self.name))
            storage.remove(f"{self.name}/{_MARKER}")


def clear_leftovers(name: str, stamp: Stamp) -> None:
    """Of a run that was killed just after it had published this result."""
    space, is_zarr = Workspace(name), format_of(name) == "zarr"
    leftovers = [f"{name}/{_MARKER}", partial_name(name)] if is_zarr else []
    if not space.is_in_place and storage.exists(space.folder) and space.found_marker() in (None, marker_for(stamp)):
        leftovers.append(space.folder)
    if any(map(storage.exists, [*leftovers, lock_name(name)])):
        with contextlib.suppress(OutputError, OSError), contextlib.closing(Lock(name)):
            for each in leftovers:
                storage.remove(each)
