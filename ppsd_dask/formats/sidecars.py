"""The small files that lie beside a map."""

import dataclasses
import math
from typing import TYPE_CHECKING

from .. import storage
from ..errors import SettingsError, printable
from ..storage.text_files import read_text

if TYPE_CHECKING:
    from ..picture.source import Info

_LARGEST_WORLD_FILE = 2**12  # bytes


def world_file_names(location: str) -> list[str]:
    """Return a world file's names in the order in which GDAL looks: photo.jgw, photo.jpgw, photo.wld."""
    folder, name = storage.split(location)
    stem, dot, suffix = name.rpartition(".")
    if not dot or not suffix:
        return []
    endings = [f"{suffix[0]}{suffix[-1]}w".lower(), f"{suffix}w".lower(), "wld"]
    names = [f"{stem}.{each}" for ending in endings for each in (ending, ending.upper())]
    return names if name == location else [storage.join(folder, each) for each in names]


def find_world_file(location: str) -> str | None:
    names = [] if storage.is_web(location) else world_file_names(location)
    return next(filter(storage.exists, names[:1] if storage.is_url(location) else names), None)


def read_world(location: str) -> list[float] | None:
    try:
        numbers = [float(each.replace(",", ".")) for each in read_text(location).replace("\u2212", "-").split()]
    except (ValueError, SettingsError):
        return None
    return numbers if len(numbers) == 6 and all(map(math.isfinite, numbers)) else None


def tells_the_same_place(location: str, other: str) -> bool:
    """Return whether both are world files with the same numbers."""
    if not location.lower().endswith(("w", ".wld")) or not storage.exists(location):
        return False
    if any((storage.signature(each) or (math.inf,))[0] > _LARGEST_WORLD_FILE for each in (location, other)):
        return False
    numbers, others = read_world(location), read_world(other)
    return bool(
        numbers and others and all(math.isclose(*pair, rel_tol=1e-12) for pair in zip(numbers, others, strict=True))
    )


def with_sidecars(info: "Info", location: str) -> "Info":
    from ..picture import geo  # it loads NumPy, which a rerun that finds all done has no need of

    unread = []
    if not geo.as_world(info.metadata.geo_tags) and (world := find_world_file(location)):
        if numbers := read_world(world):
            tags = (*geo.from_world(numbers), *info.metadata.geo_tags)
            info = dataclasses.replace(info, metadata=dataclasses.replace(info.metadata, geo_tags=tags))
        else:
            unread.append(f"{printable(storage.split(world)[1])}, which does not hold six numbers")
    if not storage.is_url(location):
        stem = location.rpartition(".")[0]
        others = [f"{location}.aux.xml", f"{location}.msk", f"{stem}.prj", f"{stem}.RPB", f"{stem}_RPC.TXT"]
        unread += [f"the sidecar {printable(each.rpartition('/')[2])}" for each in others if storage.exists(each)]
    if info.metadata.geo_tags and info.orientation != 1:  # GIS tools ignore it, and the place is that of stored pixels
        info = info.as_stored().with_note("as a map, it is not turned upright")
    return dataclasses.replace(info, left_out=(*info.left_out, *unread))
