"""Write a world file, which gives the place of a map whose format cannot hold it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import storage
from ..formats.sidecars import find_world_file, read_world, world_file_names
from ..picture import geo
from ..picture.metadata import Metadata
from ..storage.atomic import atomic_file
from ..storage.ownership import InputFiles, Role, claim
from .destination import Place


def _text(numbers: Sequence[float]) -> bytes:
    return "".join(f"{float(each)!r}\n" for each in numbers).encode()


def _came_with(result: Place, location: str) -> bool:
    """Return True for a world file in our form that is no younger than our result. It has no room for a stamp."""
    numbers = read_world(location)
    if not (result.may_redo and numbers and storage.read_bytes(location) == _text(numbers)):
        return False
    if not storage.exists(result.name) or (result.stamp_at(result.name) is None and not result.is_recorded_copy):
        return False
    return storage.is_url(location) or Path(location).stat().st_ctime_ns <= Path(result.name).stat().st_ctime_ns


def write_world_file(result: Place, metadata: Metadata, role: Role) -> None:
    """Write a result's world file. Call it first, as the result must not count as done without it."""
    if not (numbers := geo.as_world(metadata.geo_tags)) or not (names := world_file_names(result.name)):
        return
    location = names[0]
    if storage.exists(location) and np.allclose(read_world(location) or np.nan, numbers, rtol=1e-12, atol=0):
        return
    result.check_name()
    if (
        result.origin
        and (own := find_world_file(result.origin.location))
        and InputFiles(own).role_of(location) is Role.INPUT
    ):
        role = Role.INPUT
    right = claim(location, lambda _: _came_with(result, location), overwrite=result.overwrite, role=role)
    with atomic_file(location, check=right.check, like=[result.origin.location] if result.origin else []) as file:
        file.write(_text(numbers))
