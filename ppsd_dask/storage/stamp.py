"""The mark in every result that says which input and settings made it."""

import re

from . import is_zarr, open_binary

VERSION = 1
_MARK = re.compile(rb"ppsd-dask result v\d+ ([0-9a-f]{32})")
_ANONYMOUS = "0" * 32


def stamp(fingerprint: str | None) -> str:
    return f"ppsd-dask result v{VERSION} {fingerprint or _ANONYMOUS}"


def read_stamp(location: str) -> str | None:
    """The fingerprint in a finished result, or None for any other file."""
    try:
        is_store = is_zarr(location)
        with open_binary(f"{location}/zarr.json" if is_store else location) as file:
            head = file.read(2**15)
    except OSError:
        return None
    # A JPEG made from a result may have inherited the mark, and is no result itself.
    mark = _MARK.search(head) if is_store or head.startswith((b"\x89PNG", b"II", b"MM")) else None
    return mark[1].decode() if mark else None
