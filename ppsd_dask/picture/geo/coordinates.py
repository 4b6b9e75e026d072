"""A map's coordinate system, between GeoTIFF's keys and pyproj's `CRS`. One that is not understood is a LookupError."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

from .. import geo
from .gdal import TiffTag

_MODEL, _GEOGRAPHIC_SYSTEM, _PROJECTED_SYSTEM = 1024, 2048, 3072  # keys
_DATUM, _ELLIPSOID, _MAJOR_AXIS, _MINOR_AXIS, _FLATTENING, _DATUM_SHIFT = 2050, 2056, 2057, 2058, 2059, 2062
_ANGULAR_UNIT, _MERIDIAN, _PROJECTION, _METHOD, _LINEAR_UNIT = 2054, 2061, 3074, 3075, 3076
_PROJECTED, _GEOGRAPHIC, _METRE, _DEGREE, _USER_DEFINED = 1, 2, 9001, 9102, 32767  # their values
# PROJ's names for GeoTIFF's methods, and the keys that may give each parameter.
_METHODS = {1: "tmerc", 7: "merc", 8: "lcc", 9: "lcc", 10: "laea", 11: "aea", 15: "stere", 16: "sterea", 24: "sinu"}
_PARAMETERS = {"lat_1": (3078,), "lat_2": (3079,), "lat_0": (3085, 3081, 3089), "lon_0": (3095, 3084, 3080, 3088)}
_PARAMETERS |= {"x_0": (3086, 3082), "y_0": (3087, 3083), "k_0": (3092,)}


@contextlib.contextmanager
def _pyproj() -> Iterator[Any]:
    import pyproj

    try:
        yield pyproj
    except pyproj.exceptions.CRSError as error:
        raise LookupError(str(error)) from error


def is_north_first(code: int) -> bool:
    """Whether the register gives latitude before longitude, or northing before easting."""
    with _pyproj() as pyproj:
        first, second, *_ = pyproj.CRS.from_epsg(code).axis_info
    return first.direction in ("north", "south") and (second.direction == "east" or first.name == "Northing")


def from_epsg(code: int) -> tuple[TiffTag, ...]:
    with _pyproj() as pyproj:
        system = pyproj.CRS.from_epsg(code)
    if system.is_compound or code >= _USER_DEFINED:
        raise LookupError(f"EPSG:{code} is not one key of GeoTIFF")
    model, key = (_GEOGRAPHIC, _GEOGRAPHIC_SYSTEM) if system.is_geographic else (_PROJECTED, _PROJECTED_SYSTEM)
    return (geo.from_keys({_MODEL: model, key: code}),)


def has_system(tags: Sequence[TiffTag]) -> bool:
    return any(key in geo.keys_of(tags) for key in (_MODEL, _GEOGRAPHIC_SYSTEM, _PROJECTED_SYSTEM))


def _code(keys: dict[int, float], key: int) -> int | None:
    return int(keys[key]) if 0 < keys.get(key, 0) < _USER_DEFINED else None


def _geographic(pyproj: Any, keys: dict[int, float]) -> Any:
    if code := _code(keys, _GEOGRAPHIC_SYSTEM):
        return pyproj.CRS.from_epsg(code)
    if _DATUM_SHIFT in keys or keys.get(_MERIDIAN) or keys.get(_ANGULAR_UNIT, _DEGREE) != _DEGREE:
        raise LookupError("an unusual datum")
    if code := _code(keys, _DATUM):
        return pyproj.crs.GeographicCRS(datum=pyproj.crs.Datum.from_epsg(code))
    if code := _code(keys, _ELLIPSOID):
        ellipsoid = pyproj.crs.Ellipsoid.from_epsg(code)
        major, minor = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
    else:
        major = keys[_MAJOR_AXIS]
        minor = keys.get(_MINOR_AXIS) or major - major / (keys[_FLATTENING] or math.inf)
    return pyproj.CRS(proj="longlat", a=major, b=minor)


def _projection(pyproj: Any, keys: dict[int, float]) -> Any:
    if code := _code(keys, _PROJECTION):
        return pyproj.crs.CoordinateOperation.from_epsg(code)
    method = _METHODS[int(keys[_METHOD])]
    given = {name: keys[key] for name, own in _PARAMETERS.items() for key in reversed(own) if key in keys}
    if method == "lcc":
        given.setdefault("lat_1", given["lat_0"])
    elif method == "merc" and "lat_1" in given:
        given["lat_ts"] = given.pop("lat_1")
    elif method == "stere" and abs(given["lat_0"]) != 90:  # it is then the latitude of true scale
        given |= {"lat_ts": given["lat_0"], "lat_0": math.copysign(90, given["lat_0"])}
    return pyproj.CRS(proj=method, ellps="WGS84", **given).coordinate_operation


def system_of(tags: Sequence[TiffTag]) -> Any:
    """By its EPSG code, or as the keys spell it out in degrees and metres."""
    keys = geo.keys_of(tags)
    with _pyproj() as pyproj:
        if keys.get(_MODEL) == _GEOGRAPHIC:
            return _geographic(pyproj, keys)
        if code := _code(keys, _PROJECTED_SYSTEM):
            return pyproj.CRS.from_epsg(code)
        if keys.get(_LINEAR_UNIT, _METRE) != _METRE or keys.get(_ANGULAR_UNIT, _DEGREE) != _DEGREE:
            raise LookupError("unusual units")
        return pyproj.crs.ProjectedCRS(_projection(pyproj, keys), geodetic_crs=_geographic(pyproj, keys))
