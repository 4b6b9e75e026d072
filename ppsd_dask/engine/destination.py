"""Where a result goes, and what came of writing it."""

from dataclasses import dataclass, field
from typing import Any

from .. import storage
from ..errors import OutputError, printable
from ..storage.stamp import Stamp
from ..writers import require_format
from .staging.workspace import Workspace


@dataclass(frozen=True)
class Destination:
    location: str
    stamp: Stamp = field(default_factory=Stamp)
    overwrite: bool = False
    input: str | None = None
    copy: str | None = None  # where the input itself goes, if there is nothing to gain
    former_fingerprint: str | None = None  # under which version 1 made the same result

    @property
    def kind(self) -> str:
        return require_format(self.location)

    def has_made(self, earlier: Stamp) -> bool:
        """Whether the same input and settings made that, by whichever release."""
        is_former = earlier.method is None and earlier.fingerprint == self.former_fingerprint
        return is_former or earlier.has_origin_of(self.stamp)


@dataclass(frozen=True)
class Written:
    location: str
    messages: tuple[str, ...]
    is_unchanged: bool
    coding: dict[str, Any]
    method: str | None = None  # as stamped; a copy has no stamp


def check_replaceable(location: str, overwrite: bool) -> None:
    if not storage.exists(location) or Workspace(location).is_unfinished_result():
        return
    if storage.is_folder(location) and not (location.lower().endswith(".zarr") and storage.is_zarr(location)):
        raise OutputError(f"{printable(location)}: is a folder, which a result never replaces")
    if not overwrite:
        raise storage.refuse_to_replace(location)
