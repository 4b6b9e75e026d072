"""How a rerun knows its own work: by a result's stamp, or more cheaply by sizes and times in the record."""

import hashlib
import os
from collections.abc import Iterator
from typing import Any

from .. import storage
from ..engine.settings import Settings
from ..readers.sidecars import find_world_file
from ..storage import remote
from ..storage.stamp import Stamp
from .inputs import Job

_HASHED_WHOLE = 2**27  # bytes


def _files_in(folder: str) -> Iterator[str]:
    for parent, folders, files in os.walk(folder):
        folders.sort()
        yield from (f"{parent}/{name}" for name in sorted(files))


def _listing(location: str) -> Iterator[tuple[Any, ...]]:
    """Each file's size and time, for inputs too large to read twice."""
    if storage.is_url(location):
        with remote.filesystem(location) as (system, path):
            system.invalidate_cache()
            found = sorted(system.find(path, detail=True).items())
        for name, details in found:
            yield (name, *(details.get(key) for key in ("size", "mtime", "LastModified", "ETag", "updated", "created")))
        return
    for name in _files_in(location) if storage.is_folder(location) else [location]:
        status = os.stat(name)  # noqa: PTH116
        yield os.path.relpath(name, location), status.st_size, status.st_mtime_ns


def fingerprint(location: str, settings: Settings) -> str:
    """Of the settings, and the input's content; for stores and files over 128 MiB, its sizes and times."""
    digest = settings.digest()
    if not storage.is_zarr(location):
        with storage.open_binary(location) as file:
            if storage.size_of(file) <= _HASHED_WHOLE:
                while block := file.read(2**22):
                    digest.update(block)
                return digest.hexdigest()[:32]
            digest.update(file.read(2**20))
    for entry in _listing(location):
        digest.update(repr(entry).encode())
    return digest.hexdigest()[:32]


def _extras(location: str) -> bytes:
    if not remote.is_web(location):
        return storage.read_bytes(world) if (world := find_world_file(location)) else b""
    if storage.is_zarr(location):  # a web server lists nothing
        from ..readers.zarr import traces_of

        return repr(traces_of(location)).encode()
    return (
        repr(signature).encode() if (signature := storage.signature(location)) and signature[0] > _HASHED_WHOLE else b""
    )


def stamp_for(location: str, settings: Settings) -> Stamp:
    extras = hashlib.sha256(found).hexdigest()[:8] if (found := _extras(location)) else Stamp().extras
    return Stamp(fingerprint(location, settings), extras, settings.method_tag)


def short_hash(*facts: object) -> str:
    return hashlib.blake2b(ascii(facts).encode(), digest_size=8).hexdigest()


def input_state(location: str) -> tuple[Any, ...] | None:
    """None if nothing cheap tells whether it has changed."""
    if (signature := storage.signature(location)) is None:
        return None
    return signature, (world := find_world_file(location)) and storage.signature(world)


def job_state(job: Job, of_input: tuple[Any, ...] | None, terms: str) -> str | None:
    """Changes with the job's files, and with `terms`."""
    output = f"{job.output}/zarr.json" if job.output.lower().endswith(".zarr") else job.output
    results = [storage.signature(each) for each in dict.fromkeys([output, job.copy]) if each]
    return short_hash(job.input, job.output, job.found, of_input, results, terms) if of_input else None


def copy_state(location: str) -> str:
    return short_hash(location, storage.signature(location))
