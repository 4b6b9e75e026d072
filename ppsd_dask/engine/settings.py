"""Everything that decides a result, and the fingerprint by which a rerun knows its own work."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .. import storage
from ..errors import SettingsError
from ..picture.limits import MAX_PIXELS
from ..solver.options import Options
from ..solver.paper.parameters import PaperSettings

if TYPE_CHECKING:
    from ..codecs.base import Codec

METHODS = ("auto", "paper")
TILE = 1024
SMALLEST_TILE = 32
# Raise this when the same settings start to give other pixels, so that old and new tiles are never mixed.
REVISION = 1
_HASHED_WHOLE = 2**27  # bytes


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    options: Options = field(default_factory=Options)
    codec: "Codec | None" = None
    depth: int | None = None
    tile: int = TILE
    paper: PaperSettings = field(default_factory=PaperSettings)
    max_pixels: int = MAX_PIXELS
    scratch: str | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise SettingsError(f"method must be {' or '.join(METHODS)}, not {self.method!r}")
        if self.depth not in (None, 8, 16):
            raise SettingsError(f"depth must be 8 or 16, not {self.depth}")
        if not isinstance(self.tile, int) or self.tile < SMALLEST_TILE:
            raise SettingsError(f"tile must be a whole number from {SMALLEST_TILE} up, not {self.tile}")
        if self.method != "paper" and self.paper != PaperSettings():
            raise SettingsError("the paper's parameters apply to its method alone: add --method paper")
        if self.scratch and storage.is_url(self.scratch):
            raise SettingsError("scratch space must be a folder, not a URL")

    def describe(self) -> dict[str, Any]:
        """The settings that change pixels."""
        denoiser = self.options.denoiser
        return {
            "method": self.method,
            "effort": self.options.effort,
            "denoiser": denoiser if isinstance(denoiser, str) else "function",
            "strength": float(self.options.strength),
            "codec": self.codec and str(self.codec),
            "depth": self.depth,
            "tile": self.tile,
            **({"paper": dataclasses.asdict(self.paper)} if self.method == "paper" else {}),
        }

    def digest(self) -> Any:
        return hashlib.sha256(json.dumps([REVISION, self.describe()], sort_keys=True).encode())


def _listing(location: str) -> Iterator[tuple[Any, ...]]:
    """Each file's size and time, for inputs too large to read twice."""
    if storage.is_url(location):
        system, path = storage.filesystem(location)
        for name, details in sorted(system.find(path, detail=True).items()):
            yield (name, *(details.get(key) for key in ("size", "mtime", "LastModified", "ETag", "updated", "created")))
        return
    for name in _files_in(location) if storage.is_folder(location) else [location]:
        status = os.stat(name)  # noqa: PTH116
        yield os.path.relpath(name, location), status.st_size, status.st_mtime_ns


def _files_in(folder: str) -> Iterator[str]:
    for parent, folders, files in os.walk(folder):
        folders.sort()
        yield from (f"{parent}/{name}" for name in sorted(files))


def fingerprint(location: str, settings: Settings) -> str:
    """Of the settings, and the input's content; for stores and files over 128 MiB, its sizes and times."""
    digest = settings.digest()
    if not storage.is_zarr(location):
        with storage.open_binary(location) as file:
            if storage.size_of(file) <= _HASHED_WHOLE:
                while block := file.read(2**20):
                    digest.update(block)
                return digest.hexdigest()[:32]
            digest.update(file.read(2**20))
    for entry in _listing(location):
        digest.update(repr(entry).encode())
    return digest.hexdigest()[:32]
