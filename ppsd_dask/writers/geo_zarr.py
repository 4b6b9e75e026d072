"""A map's place, coordinate system and values, in the attributes that GDAL and GeoZarr's conventions name."""

from collections.abc import Sequence
from typing import Any

from ..picture import geo
from ..picture.geo import coordinates, gdal
from ..picture.geo.gdal import TiffTag

# Readers know a convention by its UUID.
_PROJ = {"name": "proj:", "uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f"}
_SPATIAL = {"name": "spatial:", "uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"}


def _system(tags: Sequence[TiffTag]) -> dict[str, Any]:
    if not coordinates.has_system(tags):
        return {}
    try:
        system = coordinates.system_of(tags)
    except LookupError:
        return {}
    known = system.to_json_dict().get("id")
    named = {"proj:code": f"{known['authority']}:{known['code']}"} if known else {"proj:wkt2": system.to_wkt()}
    return named | {"_CRS": {"wkt": system.to_wkt()}}


def _place(tags: Sequence[TiffTag], level: int) -> dict[str, Any]:
    if not (world := geo.as_world(tags)):
        return {}
    a, d, b, e, x, y = world
    size, corner = 2**level, (x - (a + b) / 2, y - (d + e) / 2)
    transform = [a * size, b * size, corner[0], d * size, e * size, corner[1]]
    return {"spatial:dimensions": ["y", "x"], "spatial:transform": transform, "spatial:registration": "pixel"}


def _values(tags: Sequence[TiffTag]) -> dict[str, float] | None:
    """None if the bands differ, since an array has one scale and one offset."""
    attributes = {}
    for name, role in (("scale_factor", "scale"), ("add_offset", "offset")):
        if len(values := set(gdal.band_values(tags, role).values())) > 1:
            return None
        if values:
            attributes[name] = values.pop()
    return attributes


def attributes(tags: Sequence[TiffTag], level: int) -> dict[str, Any]:
    system, place = _system(tags), _place(tags, level)
    used = [convention for convention, own in ((_PROJ, system), (_SPATIAL, place)) if own]
    return ({"zarr_conventions": used} if used else {}) | system | place | (_values(tags) or {})


def messages(tags: Sequence[TiffTag]) -> list[str]:
    """About what these attributes cannot say."""
    hidden = []
    if coordinates.has_system(tags) and not _system(tags):
        hidden.append("its unusual coordinate system")
    if not geo.as_world(tags) and any(each[0] in (*geo.PLACE, geo.RPC) for each in tags):
        hidden.append("its control points or camera model")
    if _values(tags) is None:
        hidden.append("its bands' own scales and offsets")
    return [f"kept where only ppsd reads it, so for GDAL write TIFF: {'; '.join(hidden)}"] if hidden else []
