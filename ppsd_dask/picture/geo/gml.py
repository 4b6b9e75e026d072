"""A map's place and coordinate system, as GML gives them inside a JP2 file (GMLJP2 1 and 2)."""

import contextlib
import math
import re
from collections.abc import Iterator
from xml.etree import ElementTree

from .. import geo
from ..boxes import boxes
from . import coordinates
from .gdal import TiffTag

_DEEPEST = 3  # GML lies in a group within a group


def _documents(data: bytes | memoryview, depth: int = 0) -> Iterator[bytes]:
    for kind, body in boxes(data):
        if kind == b"xml " and depth:
            yield bytes(body).rstrip(b"\0")
        elif kind == b"asoc" and depth < _DEEPEST:
            yield from _documents(body, depth + 1)


def _pair(element: ElementTree.Element) -> tuple[float, float]:
    first, second, *_ = map(float, "".join(element.itertext()).replace(",", " ").split())
    return first, second


def _system_name(root: ElementTree.Element, grid: ElementTree.Element) -> str:
    named = (each.get("srsName") for owner in (grid, root) for each in owner.iter())
    return next(filter(None, named), "")


def _tags_of(document: bytes) -> tuple[TiffTag, ...]:
    root = ElementTree.fromstring(document)
    (grid,) = root.findall(".//{*}RectifiedGrid")
    (origin,) = grid.findall("{*}origin/{*}Point/{*}pos") or grid.findall("{*}origin/{*}Point/{*}coordinates")
    across, down, centre = map(_pair, [*grid.findall("{*}offsetVector"), origin])
    name, keys = _system_name(root, grid), tuple[TiffTag, ...]()
    if name:
        found = re.search(r"epsg.*?(\d+)$", name, re.IGNORECASE)
        code = int(found[1]) if found else 4326 if name.endswith("CRS84") else 0
        keys = coordinates.from_epsg(code)
        # The short form, EPSG:4326, has always meant east before north. The long forms follow the register.
        if (
            found
            and name.lower().startswith(("urn:", "http://www.opengis.net/def/"))
            and coordinates.is_north_first(code)
        ):
            across, down, centre = across[::-1], down[::-1], centre[::-1]
    numbers = (*across, *down, *centre)
    return (*geo.from_world(numbers), *keys) if all(map(math.isfinite, numbers)) else ()


def geo_tags(data: bytes) -> tuple[TiffTag, ...]:
    """From a whole JP2 file. There are none unless both the grid and its coordinate system are understood."""
    for document in _documents(data):
        with contextlib.suppress(ElementTree.ParseError, ValueError, LookupError):
            return _tags_of(document)
    return ()
