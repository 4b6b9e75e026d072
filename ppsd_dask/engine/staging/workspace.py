"""The folder behind a result while it is being made.

It is NAME.partial, and a local Zarr result is that folder renamed. Object stores cannot rename, so a remote Zarr
result is built in place. Either way it is no Zarr group until the last step writes the group's metadata.
A marker proves that the folder is ppsd's, from the moment at which it has its name until it loses it.
"""

import contextlib
import json
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ... import storage
from ...errors import OutputError, printable, writing
from ...formats import read_stamp
from ...storage.atomic import atomic_file, hidden_name, read_json, scratch_name, write_json
from ...storage.locks import Lock, lock_name
from ...storage.ownership import claim, remove_if_ours, working_name
from ...storage.permissions import PRIVATE, restrict
from ...storage.seal import sealed_group
from ...storage.stamp import Stamp
from ..destination import Place

VERSION = 2
_MARKER = "unfinished.json"
_OWN_ENTRIES = re.compile(rf"\d+|zarr\.json|{re.escape(_MARKER)}|.*\.partial")


def marker_for(stamp: Stamp) -> dict[str, Any]:
    return {"version": VERSION, "fingerprint": stamp.fingerprint, "extras": stamp.extras, "method": stamp.method}


def inputs_of(place: Place) -> list[str]:
    return [place.origin.location] if place.origin else []


def _marker_in(folder: str) -> dict[str, Any] | None:
    marker = read_json(f"{folder}/{_MARKER}")
    return marker if marker and {"version", "fingerprint"} <= marker.keys() else None


def is_own_store(location: str) -> bool:
    """A finished Zarr result or one that is being built in place, to which nobody has added anything."""
    if not storage.is_folder(location) or not (read_stamp(location) or _marker_in(location)):
        return False
    if storage.is_url(location):
        return all(_OWN_ENTRIES.fullmatch(name) for name, _ in storage.remote.list_folder(location))
    return all(_OWN_ENTRIES.fullmatch(each.name) for each in Path(location).iterdir())


@dataclass(frozen=True)
class Workspace:
    name: str  # of the result
    folder: str
    marker: dict[str, Any] | None = None  # of the run that works in it

    @classmethod
    def of(cls, name: str, *, is_store: bool, stamp: Stamp | None = None) -> "Workspace":
        folder = name if is_store and storage.is_url(name) else working_name(f"{name}.partial", _marker_in)
        return cls(name, folder, marker_for(stamp) if stamp else None)

    @property
    def is_in_place(self) -> bool:
        return self.folder == self.name

    def found_marker(self) -> dict[str, Any] | None:
        return _marker_in(self.folder)

    def found_stamp(self) -> Stamp | None:
        """That of the result which an interrupted run was making."""
        if not (marker := self.found_marker()):
            return None
        stamp = Stamp(marker["fingerprint"] or Stamp().fingerprint, marker.get("extras"), marker.get("method"))
        return None if stamp.is_anonymous else stamp

    def take_over(self, place: Place) -> bool:
        """Tells whether it holds work for the very same result. Otherwise it is made, or emptied."""
        earlier = self.found_stamp()
        if earlier == place.stamp:
            if not storage.is_url(self.folder):
                with contextlib.suppress(OSError):  # earlier releases left it open
                    Path(self.folder).chmod(Path(self.folder).stat().st_mode & ~0o077)
            return True
        if earlier and not (place.stamp.is_anonymous or place.has_made(earlier) or place.may_redo):
            raise OutputError(
                f"{printable(self.folder)}: holds unfinished work for another input or other settings; "
                "use --overwrite to discard it"
            )
        with writing(self.name):
            if self.is_in_place:
                self._empty()
            else:
                self.discard()
            self._create()
        return False

    def _create(self) -> None:
        if storage.is_url(self.folder):
            write_json(f"{self.folder}/{_MARKER}", self.marker or {})
            return
        Path(scratch_name(self.folder)).mkdir(PRIVATE, parents=True, exist_ok=True)
        write_json(f"{scratch_name(self.folder)}/{_MARKER}", self.marker or {})
        claim(self.folder, _marker_in)
        Path(scratch_name(self.folder)).rename(self.folder)

    def _empty(self) -> None:
        """It stops being a result, or any worker's place, before its chunks go."""
        write_json(f"{self.folder}/{_MARKER}", marker_for(Stamp()))
        storage.remove(f"{self.folder}/zarr.json")
        for name in {name.partition("/")[0] for name, _ in storage.files_below(self.folder)} - {_MARKER}:
            storage.remove(f"{self.folder}/{name}")

    def discard(self) -> None:
        with writing(self.name):
            if not storage.is_url(self.folder):
                storage.remove(scratch_name(self.folder))
            if claim(self.folder, _marker_in).state is None:
                return
            if storage.is_url(self.folder):
                self._empty()
                storage.remove(self.folder)
            else:
                storage.remove(str(Path(self.folder).rename(scratch_name(self.folder))))

    def check(self) -> None:
        """A worker may outlive its run, and must not write into the next one."""
        from ..chunks import out_of_sight

        if (found := self.found_marker()) is None:
            raise out_of_sight(self.name)
        if found != self.marker:
            raise OutputError(f"{printable(self.name)}: another run has taken it over")

    def _open_up(self, like: list[str]) -> None:
        """Give the private folder the mode of a new one, and let nothing in it be more open than `like`."""
        folder = Path(self.folder)
        before = (folder / "zarr.json").stat().st_mode
        restrict(folder / "zarr.json", like, keep=0o600)
        if (folder / "zarr.json").stat().st_mode != before:
            for each in folder.rglob("*"):
                restrict(each, like, keep=0o600)
        with contextlib.suppress(OSError):  # not every file system has modes
            folder.chmod(stat.S_IMODE((folder / "0").stat().st_mode))
        restrict(folder, like)

    def publish_group(self, metadata: dict[str, Any], place: Place) -> None:
        with writing(self.name):
            if place.origin:
                place.origin.check()
            if not storage.is_url(self.folder):
                for leftover in Path(self.folder).rglob("*.partial"):  # from workers that were killed
                    leftover.unlink(missing_ok=True)
            with atomic_file(f"{self.folder}/zarr.json") as file:
                file.write(sealed_group(self.folder, json.dumps(metadata, indent=1, default=str).encode() + b"\n"))
            if not self.is_in_place:
                place.check_name()
                self._open_up([*inputs_of(place), self.name])
                replaced = scratch_name(self.name, "old")
                if storage.exists(self.name):
                    storage.remove(replaced)
                    Path(self.name).rename(replaced)
                Path(self.folder).rename(self.name)
                storage.remove(replaced)
            storage.remove(f"{self.name}/{_MARKER}")


def clear_leftovers(name: str, stamp: Stamp, *, is_store: bool) -> None:
    """Of a run that was killed just after it had published this result."""
    space = Workspace.of(name, is_store=is_store)
    unmarked = [scratch_name(space.folder), *([f"{name}/{_MARKER}", scratch_name(name, "old")] if is_store else [])]
    is_left = not space.is_in_place and space.found_stamp() == stamp
    former = hidden_name(name, "")  # where earlier releases wrote a file, or put a store aside
    if is_left or any(map(storage.exists, [*unmarked, former, lock_name(name)])):
        with contextlib.suppress(OutputError, OSError), contextlib.closing(Lock(name)):
            if is_left:
                space.discard()
            remove_if_ours(former, read_stamp)
            for each in unmarked:
                storage.remove(each)
