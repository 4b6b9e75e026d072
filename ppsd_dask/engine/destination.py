"""Where a result goes, and what came of carrying out a plan."""

import contextlib
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, BinaryIO

from .. import storage
from ..errors import OutputError, reading
from ..formats import Format, read_stamp
from ..storage.atomic import atomic_file
from ..storage.ownership import Claim, Origin, Role
from ..storage.stamp import Stamp

if TYPE_CHECKING:
    import numpy as np

    from ..solver.admm import Iteration


@dataclass(frozen=True)
class Destination:
    """What a result is to be: by itself, the bytes of one file, which come back in memory."""

    name: str
    sink: Format
    stamp: Stamp = field(default_factory=Stamp)
    may_copy: bool = False  # the input itself will do, if there is nothing to gain
    keeps_type: bool = False  # so an animation, which ppsd cannot write, is copied
    is_member: bool = False  # labels or a page rely on its depth, channels and stored orientation


def are_identical(location: str, other: str) -> bool:
    """Return True if both are files with the same bytes."""
    if not all(
        storage.exists(each) and not (storage.is_folder(each) or storage.is_pipe(each)) for each in (location, other)
    ):
        return False
    with storage.open_binary(location) as first, storage.open_binary(other) as second:
        is_same = storage.size_of(first) == storage.size_of(second)
        while is_same and (block := first.read(2**22)):
            is_same = block == second.read(2**22)
        return is_same


@dataclass(frozen=True, kw_only=True)
class Place:
    """A name in storage, with the right to write there what is made from one input."""

    name: str
    stamp: Stamp = field(default_factory=Stamp)
    claim: Claim | OutputError  # a refusal waits here if a copy of the input, which is there already, may yet do
    origin: Origin | None = None
    may_redo: bool = False  # --update or --overwrite: ppsd's own work for other inputs or settings may go
    overwrite: bool = False
    is_recorded_copy: bool = False  # the record shows that ppsd copied what lies there
    former_fingerprint: str | None = None  # under which an earlier release made the same result
    stamp_at: Callable[[str], Stamp | None] = read_stamp

    def has_made(self, earlier: Stamp) -> bool:
        """Return True if the same input and settings made that stamp, by whichever release."""
        return earlier.has_origin_of(self.stamp) or earlier.fingerprint == self.former_fingerprint

    def check_name(self) -> None:
        """Raise an OutputError if the name is taken. The very same result, from a twin of this task, does no harm."""
        if isinstance(self.claim, OutputError):
            raise self.claim
        if not self.claim.is_current and (self.stamp.is_anonymous or self.stamp_at(self.name) != self.stamp):
            self.claim.check()

    def check(self) -> None:
        """Raise an error if the input has changed or the name is taken, just before the result is published."""
        if self.origin:
            self.origin.check()
        self.check_name()

    def open(self, *, is_copy: bool = False) -> contextlib.AbstractContextManager[BinaryIO]:
        """Open a file that takes this name once it is complete, and is no more open than the input."""
        like, stamp = [self.origin.location] if self.origin else [], None if is_copy else str(self.stamp)
        return atomic_file(self.name, check=self.check, like=like, is_copy=is_copy, stamp=stamp)

    def copy_input(self) -> bool:
        """Copy the input. Return False if the copy is already there."""
        assert self.origin
        source = self.origin.location
        if are_identical(self.name, source) and not self.overwrite:
            return False
        with reading(source):
            original = storage.open_binary(source)
        with original, self.open(is_copy=True) as file:
            shutil.copyfileobj(original, file, 2**22)
        return True


@dataclass(frozen=True, kw_only=True)
class FileDestination(Destination):
    """A destination in storage."""

    place: Place
    copy: Place | None = None  # where the input goes as it is
    world_role: Role | None = Role.NONE  # of the world file's name; None if another job brings that file


@dataclass(frozen=True)
class Result:
    """What came of carrying out a plan."""

    messages: tuple[str, ...]
    is_unchanged: bool
    coding: dict[str, Any]
    method: str | None  # as stamped. None for a copy of the input, which has no stamp
    location: str | None = None  # of a file
    was_there: bool = False  # that copy did not have to be made
    data: bytes | None = field(default=None, repr=False)  # for a destination in memory, unless the input will do
    pixels: "np.ndarray | None" = field(default=None, repr=False)  # without a destination: upright (H, W, C)
    history: "tuple[Iteration, ...]" = ()
