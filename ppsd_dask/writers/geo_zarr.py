"""A map's place, coordinate system and values, in the attributes that GDAL and GeoZarr's conventions name."""

from collections.abc import Sequence
from typing import Any

from ..picture import geo
from ..picture.geo import coordinates, gdal
from ..picture.geo.gdal import TiffTag
from ..picture.source import Info

# Readers know a convention by its UUID.
_PROJ = {"name": "proj:", "uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f"}
_SPATIAL = {"name": "spatial:", "uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"}


def _system(tags: Sequence[TiffTag]) -> dict[str, Any]:
    if not (system := coordinates.system_of(tags)):
        return {}
    wkt, known = system.to_wkt(version="WKT2_2019"), system.to_authority(confidence_threshold=100)
    return ({"proj:code": ":".join(known)} if known else {"proj:wkt2": wkt}) | {"_CRS": {"wkt": wkt}}


def _place(tags: Sequence[TiffTag], level: int) -> dict[str, Any]:
    if not (world := geo.as_world(tags)):
        return {}
    a, d, b, e, x, y = world
    size, corner = 2**level, (x - (a + b) / 2, y - (d + e) / 2)
    transform = [a * size, b * size, corner[0], d * size, e * size, corner[1]]
    return {"spatial:dimensions": ["y", "x"], "spatial:transform": transform, "spatial:registration": "pixel"}


def _values(info: Info) -> dict[str, Any]:
    """Return an array's one scale and offset or, if the bands differ, lists of them under rioxarray's names."""
    bands = range(info.channels - info.has_alpha)
    scales, offsets = (gdal.band_values(info.metadata.geo_tags, role) for role in ("scale", "offset"))
    lines = [(scales.get(band, 1.0), offsets.get(band, 0.0)) for band in bands]
    if len(set(lines)) > 1:
        return {"scales": [each for each, _ in lines], "offsets": [each for _, each in lines]}
    return {"scale_factor": lines[0][0], "add_offset": lines[0][1]} if lines[0] != (1, 0) else {}


def attributes(info: Info, level: int) -> dict[str, Any]:
    system, place = _system(info.metadata.geo_tags), _place(info.metadata.geo_tags, level)
    used = [convention for convention, own in ((_PROJ, system), (_SPATIAL, place)) if own]
    return ({"zarr_conventions": used} if used else {}) | system | place | _values(info)


def messages(info: Info) -> list[str]:
    """About what GDAL will not find in these attributes."""
    tags, hidden = info.metadata.geo_tags, []
    if coordinates.has_system(tags) and not _system(tags):
        hidden.append("a coordinate system that it does not know")
    if not geo.as_world(tags) and any(each[0] in (*geo.PLACE, geo.RPC) for each in tags):
        hidden.append("its control points or camera model")
    if "scales" in _values(info):
        hidden.append("its bands' own scales and offsets")
    return [f"kept where GDAL does not read it, so for GDAL write TIFF: {'; '.join(hidden)}"] if hidden else []
