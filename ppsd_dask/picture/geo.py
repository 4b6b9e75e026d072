"""A map's place: between GeoTIFF's tags and the six numbers of a world file."""

from collections.abc import Sequence

from .metadata import TiffTag

NODATA = 42113
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, NODATA, 50844)
_SCALE, _TIEPOINT, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_DOUBLE, _RASTER_TYPE, _PIXEL_IS_POINT = 12, 1025, 2


def from_world(numbers: Sequence[float]) -> tuple[TiffTag, ...]:
    """A world file names the centre of the first pixel, and GeoTIFF its corner."""
    a, d, b, e, x, y = numbers
    x, y = x - (a + b) / 2, y - (d + e) / 2
    if b == d == 0 and e < 0 < a:
        return (_SCALE, _DOUBLE, 3, (a, -e, 0.0)), (_TIEPOINT, _DOUBLE, 6, (0.0, 0.0, 0.0, x, y, 0.0))
    return ((_MATRIX, _DOUBLE, 16, (a, b, 0, x, d, e, 0, y, 0, 0, 0, 0, 0, 0, 0, 1)),)


def as_world(tags: Sequence[TiffTag]) -> tuple[float, ...] | None:
    values = {code: value for code, _, count, value in tags if count > 1}
    if len(values.get(_MATRIX, ())) == 16:
        a, b, _, x, d, e, _, y = values[_MATRIX][:8]
    elif len(values.get(_SCALE, ())) >= 2 and len(values.get(_TIEPOINT, ())) == 6:
        column, row, _, x, y, _ = values[_TIEPOINT]
        a, b, d, e = values[_SCALE][0], 0.0, 0.0, -values[_SCALE][1]
        x, y = x - column * a, y - row * e
    else:
        return None
    keys = values.get(_KEYS, ())
    half = 0 if (_RASTER_TYPE, _PIXEL_IS_POINT) in zip(keys[4::4], keys[7::4], strict=False) else 0.5
    return a, d, b, e, x + half * (a + b), y + half * (d + e)


def is_only_a_place(tags: Sequence[TiffTag]) -> bool:
    """Whether a world file says all that the tags do."""
    return as_world(tags) is not None and all(tag[0] in (_SCALE, _TIEPOINT, _MATRIX) for tag in tags)


def world_file_names(location: str) -> list[str]:
    """In the order in which GDAL looks: photo.jgw, photo.jpgw, photo.wld."""
    stem, dot, suffix = location.rpartition(".")
    if not dot or "/" in suffix or not suffix:
        return []
    endings = [f"{suffix[0]}{suffix[-1]}w".lower(), f"{suffix}w".lower(), "wld"]
    return [f"{stem}.{each}" for ending in endings for each in (ending, ending.upper())]
