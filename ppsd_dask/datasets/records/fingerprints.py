"""How a rerun knows its own work: by a result's stamp, or more cheaply by sizes and times in the record."""

import dataclasses
import hashlib
from typing import Any

from ... import storage
from ...containers import is_named_like_a_container
from ...engine.settings import Settings
from ...formats.sidecars import find_world_file
from ...storage import remote
from ...storage.origin import listing
from ...storage.stamp import Stamp
from ...storage.urls import identity
from ..finding.jobs import Job
from ..request import Request

_HASHED_WHOLE = 2**27  # bytes
_HEAD_OF_A_REGION = 2**16


def fingerprint(location: str, settings: Settings, terms: str = "") -> str:
    """Of the settings, and the input's content; for folders and files over 128 MiB, its sizes and times."""
    digest = settings.digest()
    digest.update(terms.encode())
    if not (storage.is_zarr(location) or storage.is_folder(location)):
        with storage.open_binary(location) as file:
            size = storage.size_of(file)
            if settings.region and size > 2**20 and (signature := storage.signature(location)):  # little of it is read
                digest.update(file.read(_HEAD_OF_A_REGION) + repr(signature).encode())
                return digest.hexdigest()[:32]
            if size <= _HASHED_WHOLE:
                while block := file.read(2**22):
                    digest.update(block)
                return digest.hexdigest()[:32]
            digest.update(file.read(2**20))
    for entry in listing(location):
        digest.update(repr(entry).encode())
    return digest.hexdigest()[:32]


def former_fingerprint(location: str, settings: Settings, earlier: Stamp, terms: str = "") -> str | None:
    """That under which the release that wrote `earlier` would have made the same result, if it is another.

    `terms` are those that it knew. Version 3 added those of datasets.
    """
    if earlier.version >= 3:
        return None
    former = dataclasses.replace(settings, functions=None)  # no release told one function from another
    if earlier.method is None and settings.method == "classic":  # which version 1 called auto
        former = dataclasses.replace(former, method="auto")
    return fingerprint(location, former, terms)


def _extras(location: str) -> bytes:
    if not remote.is_web(location):
        return storage.read_bytes(world) if (world := find_world_file(location)) else b""
    if storage.is_zarr(location):  # a web server lists nothing
        from ...formats.zarr import traces_of

        return repr(traces_of(location)).encode()
    signature = storage.signature(location)
    return repr(signature).encode() if signature and signature[0] > _HASHED_WHOLE else b""


def stamp_for(location: str, settings: Settings, terms: str = "") -> Stamp:
    extras = hashlib.sha256(found).hexdigest()[:8] if (found := _extras(location)) else Stamp().extras
    return Stamp(fingerprint(location, settings, terms), extras, settings.method_tag)


def short_hash(*facts: object) -> str:
    return hashlib.blake2b(ascii(facts).encode(), digest_size=8).hexdigest()


def input_state(location: str) -> tuple[Any, ...] | None:
    """None if nothing cheap tells whether it has changed."""
    if (signature := storage.signature(location)) is None:
        return None
    return signature, (world := find_world_file(location)) and storage.signature(world)


def watched_names(job: Job, request: Request) -> list[str]:
    """Those under which the job's result may lie, as far as its input's name tells."""
    may_keep_its_name = request.copy_others or is_named_like_a_container(job.path)
    return list(dict.fromkeys(filter(None, [job.output, job.copy, job.own_name if may_keep_its_name else None])))


def job_state(job: Job, of_input: tuple[Any, ...] | None, request: Request) -> str | None:
    """Changes with the job's files, and with the request."""
    if of_input is None:
        return None
    files = [f"{each}/zarr.json" if each.lower().endswith(".zarr") else each for each in watched_names(job, request)]
    return short_hash(
        identity(job.input),
        identity(job.output),
        job.found,
        of_input,
        list(map(storage.signature, files)),
        request.terms,
    )


def copy_state(location: str) -> str:
    return short_hash(identity(location), storage.signature(location))
