"""The rule for files: ppsd removes or changes only what it can prove that it made.

With --overwrite it also replaces a result's own name, unless that is an input. `claim` decides this for every name.
"""

import contextlib
import enum
import hashlib
import os
import stat
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..errors import InputError, OutputError, SettingsError, printable, writing
from . import (
    Name,
    absolute,
    exists,
    is_folder,
    is_url,
    is_web,
    is_zarr,
    listing,
    normalise,
    read_ranges,
    remote,
    remove,
    signature,
    split,
)
from .atomic import check_writable, scratch_name
from .stamp import is_edited
from .urls import canonical

_REPORT_MARK = b'<meta name="generator" content="ppsd run report">'  # as in the pages' template

Proof = Callable[[str], object]  # true if ppsd made what lies at a location


class Role(enum.Enum):
    """What a location is to the run's inputs."""

    NONE = enum.auto()
    SEARCHED = enum.auto()  # a search for inputs comes upon it, and passes over only ppsd's own results
    INPUT = enum.auto()  # it is an input, or a folder that holds one


def _identity(location: str) -> Hashable | None:
    """Return a key that is the same under every name of a file, through any link."""
    location = canonical(location) if is_url(location) else location
    if is_url(location):
        return location.rstrip("/")
    try:
        status = os.stat(location)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return status.st_dev << 64 | status.st_ino


def _folders_above(location: str) -> list[str]:
    location = canonical(location) if is_url(location) else location
    location, folders = location if is_url(location) else os.path.realpath(location), []
    while (parent := split(location)[0]) not in ("", location) and not parent.endswith((":", "/")):
        folders.append(location := parent)
    return folders


class InputFiles:
    """A run's inputs, known by what they are and not by how they were spelt."""

    def __init__(self, *locations: str) -> None:
        self._roles: dict[Hashable, Role] = {}
        self._searched: set[Hashable] = set()
        self._last_folder: str | None = None
        for each in locations:
            self.add(each)

    def _mark(self, location: str, role: Role) -> None:
        if (identity := _identity(location)) is not None and self._roles.get(identity) is not Role.INPUT:
            self._roles[identity] = role

    def add(self, location: str, role: Role = Role.INPUT) -> None:
        """Add a file, or a folder with all that is in it."""
        location = absolute(location)
        self._mark(location, role)
        if is_url(location) or is_folder(location):
            self._searched.add(_identity(location))
        if split(location)[0] != self._last_folder or os.path.islink(location):  # noqa: PTH114
            self._last_folder = None if os.path.islink(location) else split(location)[0]  # noqa: PTH114
            for folder in _folders_above(location):
                self._mark(folder, role)

    def add_standard_input(self) -> None:
        """Add the file that the shell connected to standard input, if any."""
        with contextlib.suppress(OSError):
            status = os.fstat(0)
            if stat.S_ISREG(status.st_mode):
                self._roles[status.st_dev << 64 | status.st_ino] = Role.INPUT

    def role_of(self, location: str) -> Role:
        if (identity := _identity(location)) is None:
            return Role.SEARCHED if os.path.lexists(location) and self._is_searched(location) else Role.NONE
        return self._roles.get(identity) or (Role.SEARCHED if self._is_searched(location) else Role.NONE)

    def _is_searched(self, location: str) -> bool:
        folder = split(absolute(location))[0]
        return any(_identity(each) in self._searched for each in (folder, *_folders_above(folder)))


class InputChangedError(InputError):
    """An input changed while it was being restored."""


def _file_state(location: str) -> tuple[Any, ...] | None:
    with contextlib.suppress(OSError):
        if found := signature(location):
            return found if is_url(location) else (*found, os.stat(location).st_ino)  # noqa: PTH116
    return None


def _folder_state(location: str) -> str | None:
    if is_web(location) or not is_folder(location):
        return None
    digest = hashlib.sha256()
    for entry in listing(location):
        digest.update(repr(entry).encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class Origin:
    """An input as it was when work on it began, so that no result mixes it with what took its place."""

    location: str
    file_state: tuple[Any, ...] | None
    folder_state: str | None

    @classmethod
    def of(cls, location: str) -> "Origin":
        state = _file_state(location)
        return cls(location, state, None if state else _folder_state(location))

    def _changed(self) -> InputChangedError:
        return InputChangedError(f"{printable(self.location)}: changed while it was being restored; run it again")

    def check_quickly(self) -> None:
        """Raise an InputChangedError if a file has changed. A folder's many files are left to `check`."""
        if self.file_state and _file_state(self.location) != self.file_state:
            raise self._changed()

    def check(self) -> None:
        self.check_quickly()
        if self.folder_state and _folder_state(self.location) != self.folder_state:
            raise self._changed()


def _state(location: str) -> tuple[Any, ...] | None:
    """Return a value that changes whenever something else takes the name, or None while nothing has it."""
    if is_url(location):
        return (remote.signature(location) or ()) if exists(location) else None
    try:
        status = os.lstat(location)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def is_proven(location: str, proof: Proof) -> bool:
    """Return True if `proof` holds for a file or folder. ppsd makes no links, pipes or devices."""
    try:
        is_plain = is_url(location) or stat.S_IFMT(os.lstat(location).st_mode) in (stat.S_IFREG, stat.S_IFDIR)
        return is_plain and bool(proof(location))
    except OSError:
        return False


@dataclass(frozen=True)
class Claim:
    """The right to replace or remove what lies at a location, for as long as that is what was judged."""

    location: str
    state: tuple[Any, ...] | None

    @property
    def is_current(self) -> bool:
        return _state(self.location) in (self.state, None)

    def check(self) -> None:
        if not self.is_current:
            raise OutputError(f"{printable(self.location)}: another run or program wrote it meanwhile, so it is kept")

    def remove(self) -> None:
        if self.state is not None and self.is_current:
            remove(self.location)


def claim(
    location: str, proof: Proof, *, overwrite: bool = False, role: Role = Role.NONE, is_store: bool = False
) -> Claim:
    """Return the right to write at a location, or raise an OutputError. Only a store may replace a folder."""
    state, name = _state(location), printable(location)
    if state is None:
        return Claim(location, state)
    is_ours = role is not Role.INPUT and is_proven(location, proof)
    if role is not Role.NONE and not is_ours:
        raise OutputError(f"{name}: is an input, and inputs are never overwritten")
    if not is_ours and is_folder(location) and not (is_store and is_zarr(location)):
        raise OutputError(f"{name}: is a folder, which a result never replaces")
    if not (is_ours or overwrite):
        raise OutputError(f"{name}: already exists; use --overwrite to replace it")
    return Claim(location, state)


def nothing_is_ours(_location: str) -> bool:
    return False


def remove_if_ours(location: str, proof: Proof, role: Role = Role.NONE) -> None:
    with contextlib.suppress(OutputError, OSError):
        claim(location, proof, role=role).remove()


def working_name(usual: str, proof: Proof) -> str:
    """Return the usual name of a run's working file, or a spare one if someone else's file has that."""
    spare = scratch_name(usual, "spare")
    is_taken = exists(usual) and not is_proven(usual, proof)
    return spare if is_taken or (not is_url(usual) and exists(spare)) else usual


class SideOutput(NamedTuple):
    """A kind of file that a command writes beside its results."""

    noun: str
    suffixes: tuple[str, ...] = ()  # its name must end in one, if there are any
    proof: Proof = nothing_is_ours  # that an existing file is an earlier one of its kind, and unedited
    refusal: str | None = None  # for a file that is appended to, and which --overwrite therefore never replaces


def _is_report(location: str) -> bool:
    is_marked = not is_folder(location) and _REPORT_MARK in read_ranges(location, [(0, 1000)])[0]
    return is_marked and not is_edited(location)


REPORT = SideOutput("report", (".html", ".htm"), _is_report)


def _claim_side_output(kind: SideOutput, location: str, role: Role, overwrite: bool) -> Claim:
    if location in ("", "-") or location.endswith("/"):
        raise SettingsError(f"{printable(location)!r}: a {kind.noun} needs a file's name")
    if kind.suffixes and not location.lower().endswith(kind.suffixes):
        raise SettingsError(f"{printable(location)}: a {kind.noun}'s name must end in {' or '.join(kind.suffixes)}")
    check_writable(location)
    with writing(location):
        if not kind.refusal:
            return claim(location, kind.proof, overwrite=overwrite, role=role)
        target = location if is_url(location) else os.path.realpath(location)  # appending follows a link
        if role is not Role.INPUT and exists(target) and not is_proven(target, kind.proof):
            raise OutputError(f"{printable(location)}: {kind.refusal}")
        return claim(target, kind.proof, role=role)


def claim_side_outputs(
    names: Mapping[SideOutput, Name | None], inputs: InputFiles, *, overwrite: bool
) -> list[Claim | None]:
    """Claim a command's records, tables and reports before its work, so that none of that is lost to a wrong name."""
    claims: list[Claim | None] = []
    nouns: dict[str, str] = {}
    for kind, name in names.items():
        if name is None:
            claims.append(None)
            continue
        location = normalise(name)
        if (noun := nouns.setdefault(canonical(location), kind.noun)) != kind.noun:
            raise SettingsError(f"{printable(location)}: cannot be both the {noun} and the {kind.noun}")
        claims.append(_claim_side_output(kind, location, inputs.role_of(location), overwrite))
    return claims
