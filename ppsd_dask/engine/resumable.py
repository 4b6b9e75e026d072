"""A run that builds one result in rounds of tasks, and the workspace from which a rerun goes on.

A result's workspace is the folder NAME.partial, and a local Zarr result is that folder renamed. Object stores cannot
rename, so a remote Zarr result is built in place. Either way it is no Zarr group until the last step writes the
group's metadata. A marker proves that the folder is ppsd's, from the moment at which it has its name until it loses it.

A pack is a file in a workspace that holds several items: a CRC-32 of all that follows, a line of JSON that lists the
items, and then their bytes.
"""

import contextlib
import io
import itertools
import json
import re
import stat
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from .. import storage
from ..clusters import Rounds
from ..errors import OutputError, PpsdError, SchedulerLostError, printable, writing
from ..formats import read_stamp
from ..storage.atomic import PRIVATE, atomic_file, read_json, restrict, scratch_name, write_json
from ..storage.locks import Lock, lock_name
from ..storage.ownership import InputChangedError, claim, remove_if_ours, working_name
from ..storage.stamp import Stamp, sealed_group
from .destination import Place
from .migrations import former_scratch_name, make_private

VERSION = 2
PACK_VERSION = 2
_MARKER = "unfinished.json"
_OWN_ENTRIES = re.compile(rf"\d+|zarr\.json|{re.escape(_MARKER)}|.*\.partial")
_CRC_BYTES = 4

T = TypeVar("T")
PackItem = dict[str, Any]  # "data" is its bytes, and the other fields are JSON


class ResumableRun(ABC, Generic[T]):
    """Builds one result under a lock, and publishes it or gives it up. An interrupted run leaves its work."""

    lock: Lock | None = None

    def rounds(self) -> Rounds[T]:
        """Yield all of the run's tasks, and return what `publish` returns."""
        with contextlib.ExitStack() as self.resources:
            self.open()
            try:
                yield from self.build()
                self._check_lock()
                return (yield from self.publish())
            except SchedulerLostError:
                raise  # its workers may still be writing
            except Exception as error:
                with contextlib.suppress(OutputError, OSError):
                    if isinstance(error, InputChangedError) or not self.is_worth_keeping():
                        self._check_lock()
                        self.discard()
                raise

    def take_lock(self, name: str, inputs: Sequence[str] = ()) -> None:
        """Lock a name until the run ends. Raise an OutputError if another run holds it."""
        self.lock = self.resources.enter_context(contextlib.closing(Lock(name, inputs)))

    def lock_result(self, place: Place, *, is_store: bool) -> "Workspace":
        """Lock a result's name, and return its workspace, which is yet to be taken over."""
        self.take_lock(place.name, _inputs_of(place))
        place.check_name()
        return Workspace.of(place.name, is_store=is_store, stamp=place.stamp)

    def _check_lock(self) -> None:
        if self.lock:
            self.lock.check()

    @abstractmethod
    def open(self) -> None:
        """Take the lock, and make the workspace or take over that of an interrupted run."""

    @abstractmethod
    def build(self) -> Rounds[None]:
        """Yield the tasks that fill the workspace. Each is safe to run twice."""

    @abstractmethod
    def publish(self) -> Rounds[T]:
        """Make the result from the full workspace, and remove the workspace."""

    @abstractmethod
    def is_worth_keeping(self) -> bool:
        """Return True if a rerun would gain from what a failed run leaves."""

    @abstractmethod
    def discard(self) -> None:
        """Remove the workspace."""


def _marker_for(stamp: Stamp) -> dict[str, Any]:
    return {"version": VERSION, "fingerprint": stamp.fingerprint, "extras": stamp.extras, "method": stamp.method}


def _inputs_of(place: Place) -> list[str]:
    return [place.origin.location] if place.origin else []


def _marker_in(folder: str) -> dict[str, Any] | None:
    marker = read_json(f"{folder}/{_MARKER}")
    return marker if marker and {"version", "fingerprint"} <= marker.keys() else None


def unshared_storage_error(name: str) -> PpsdError:
    return PpsdError(f"{printable(name)}: a worker cannot see it; use storage that all nodes share")


def is_own_store(location: str) -> bool:
    """Return True for a Zarr result, finished or being built in place, to which nobody has added anything."""
    if not storage.is_folder(location) or not (read_stamp(location) or _marker_in(location)):
        return False
    if storage.is_url(location):
        return all(_OWN_ENTRIES.fullmatch(name) for name, _ in storage.remote.list_folder(location))
    return all(_OWN_ENTRIES.fullmatch(each.name) for each in Path(location).iterdir())


@dataclass(frozen=True)
class Workspace:
    """The folder behind a result while it is being made. It can be sent to a worker."""

    name: str  # of the result
    folder: str
    marker: dict[str, Any] | None = None  # of the run that works in it

    @classmethod
    def of(cls, name: str, *, is_store: bool, stamp: Stamp | None = None) -> "Workspace":
        folder = name if is_store and storage.is_url(name) else working_name(f"{name}.partial", _marker_in)
        return cls(name, folder, _marker_for(stamp) if stamp else None)

    @property
    def is_in_place(self) -> bool:
        return self.folder == self.name

    def found_marker(self) -> dict[str, Any] | None:
        return _marker_in(self.folder)

    def found_stamp(self) -> Stamp | None:
        """Return the stamp of the result that an interrupted run was making."""
        if not (marker := self.found_marker()):
            return None
        stamp = Stamp(marker["fingerprint"] or Stamp().fingerprint, marker.get("extras"), marker.get("method"))
        return None if stamp.is_anonymous else stamp

    def take_over(self, place: Place) -> bool:
        """Return True if the folder holds work for the very same result. Otherwise make it, or empty it."""
        earlier = self.found_stamp()
        if earlier == place.stamp:
            make_private(self.folder)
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
        """Remove all but a blank marker. That is written first, so that the folder is no result or workspace then."""
        write_json(f"{self.folder}/{_MARKER}", _marker_for(Stamp()))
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
        """Raise unless the folder is still this run's. A worker may outlive its run, and must not harm the next."""
        if (found := self.found_marker()) is None:
            raise unshared_storage_error(self.name)
        if found != self.marker:
            raise OutputError(f"{printable(self.name)}: another run has taken it over")

    def write_pack(self, name: str, items: Sequence[PackItem]) -> None:
        listing = {"version": PACK_VERSION, "items": [item | {"data": len(item["data"])} for item in items]}
        body = b"".join([json.dumps(listing).encode(), b"\n", *(item["data"] for item in items)])
        self.check()
        with atomic_file(f"{self.folder}/{name}", self.name) as file:
            file.writelines([zlib.crc32(body).to_bytes(_CRC_BYTES), body])

    def find_pack(self, name: str, version: int = PACK_VERSION) -> list[PackItem] | None:
        """Return a pack's items, or None unless it is there, whole, and of this version."""
        with writing(self.name):
            try:
                content = io.BytesIO(storage.read_bytes(f"{self.folder}/{name}"))
            except FileNotFoundError:
                return None
        checksum, body = content.read(_CRC_BYTES), content.getbuffer()[_CRC_BYTES:]
        if not body or checksum != zlib.crc32(body).to_bytes(_CRC_BYTES):
            return None
        if (listing := json.loads(content.readline()))["version"] != version:
            return None
        return [item | {"data": content.read(item["data"])} for item in listing["items"]]

    def read_pack(self, name: str) -> list[PackItem]:
        """Return the items of a pack that this run has written or found."""
        if (items := self.find_pack(name)) is None:
            raise self._vanished(name)
        return items

    def pack_ranges(self, name: str) -> list[tuple[int, int]]:
        """Return the offset and length of each item's bytes, for a reader that cannot hold whole packs."""
        with contextlib.suppress(FileNotFoundError, ValueError), storage.open_binary(f"{self.folder}/{name}") as file:
            file.seek(_CRC_BYTES)
            line = file.readline()
            lengths = [item["data"] for item in json.loads(line)["items"]]
            *offsets, end = itertools.accumulate(lengths, initial=_CRC_BYTES + len(line))
            if storage.size_of(file) == end:
                return list(zip(offsets, lengths, strict=True))
        raise self._vanished(name)

    def _vanished(self, name: str) -> OutputError:
        self.check()
        return OutputError(f"{printable(self.folder)}/{name}: has vanished; run the same command again")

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
        """Make the folder a Zarr group with this metadata, and give it the result's name."""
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
                self._open_up([*_inputs_of(place), self.name])
                replaced = scratch_name(self.name, "old")
                if storage.exists(self.name):
                    storage.remove(replaced)
                    Path(self.name).rename(replaced)
                Path(self.folder).rename(self.name)
                storage.remove(replaced)
            storage.remove(f"{self.name}/{_MARKER}")


def clear_leftovers(name: str, stamp: Stamp, *, is_store: bool) -> None:
    """Remove the workspace and lock of a run that was killed just after it had published this result."""
    workspace = Workspace.of(name, is_store=is_store)
    unmarked = [scratch_name(workspace.folder), *([f"{name}/{_MARKER}", scratch_name(name, "old")] if is_store else [])]
    is_left = not workspace.is_in_place and workspace.found_stamp() == stamp
    former = former_scratch_name(name)
    if is_left or any(map(storage.exists, [*unmarked, former, lock_name(name)])):
        with contextlib.suppress(OutputError, OSError), contextlib.closing(Lock(name)):
            if is_left:
                workspace.discard()
            remove_if_ours(former, read_stamp)
            for each in unmarked:
                storage.remove(each)
