"""A map's place, which travels as GeoTIFF's tags."""

from collections.abc import Sequence
from typing import Any

from ... import storage
from .gdal import METADATA, NODATA, TiffTag

_SCALE, _TIEPOINT, _MATRIX, _KEYS, _KEY_NUMBERS, _KEY_TEXTS, RPC = 33550, 33922, 34264, 34735, 34736, 34737, 50844
_ASCII, _SHORT, _DOUBLE = 2, 3, 12
_TYPES = {_KEYS: _SHORT, _KEY_TEXTS: _ASCII, METADATA: _ASCII, NODATA: _ASCII}  # the others are doubles
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2  # a key and its value
_RPC_OFFSETS = slice(2, 4)  # of the line and of the sample

PLACE = (_SCALE, _TIEPOINT, _MATRIX)
KEYS = (_KEYS, _KEY_NUMBERS, _KEY_TEXTS)
GEOREFERENCE = (*PLACE, *KEYS)
GEO_TAGS = (*GEOREFERENCE, METADATA, NODATA, RPC)
JP2_GEO = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # the name of GeoJP2's uuid box


def tag(code: int, value: Any) -> TiffTag:
    if isinstance(value, str):
        return code, _ASCII, 0, value
    values = tuple(value) if isinstance(value, Sequence) else (value,)
    return code, _TYPES.get(code, _DOUBLE), len(values), values


def as_extra_tags(tags: Sequence[TiffTag]) -> list[Any]:
    """For tifffile, which refuses a text that is not ASCII."""
    return [(*each[:3], each[3].encode() if isinstance(each[3], str) else each[3]) for each in tags]


def _numbers(tags: Sequence[TiffTag]) -> dict[int, Any]:
    return {code: value for code, _, _, value in tags if isinstance(value, tuple)}


def keys_of(tags: Sequence[TiffTag]) -> dict[int, float]:
    """The keys whose value is a number, or the first of several."""
    values = {code: each if isinstance(each, tuple) else (each,) for code, _, _, each in tags}
    table, numbers, keys = values.get(_KEYS, ()), values.get(_KEY_NUMBERS, ()), {}
    for key, place, value in zip(table[4::4], table[5::4], table[7::4], strict=False):
        if not place:
            keys[key] = value
        elif place == _KEY_NUMBERS and value < len(numbers):
            keys[key] = numbers[value]
    return keys


def from_world(numbers: Sequence[float]) -> tuple[TiffTag, ...]:
    """A world file names the centre of the first pixel, and GeoTIFF its corner."""
    a, d, b, e, x, y = numbers
    x, y = x - (a + b) / 2, y - (d + e) / 2
    if b == d == 0 and e < 0 < a:
        return (_SCALE, _DOUBLE, 3, (a, -e, 0.0)), (_TIEPOINT, _DOUBLE, 6, (0.0, 0.0, 0.0, x, y, 0.0))
    return ((_MATRIX, _DOUBLE, 16, (a, b, 0, x, d, e, 0, y, 0, 0, 0, 0, 0, 0, 0, 1)),)


def as_world(tags: Sequence[TiffTag]) -> tuple[float, ...] | None:
    values = _numbers(tags)
    if len(values.get(_MATRIX, ())) == 16:
        a, b, _, x, d, e, _, y = values[_MATRIX][:8]
    elif len(values.get(_SCALE, ())) >= 2 and len(values.get(_TIEPOINT, ())) == 6:
        column, row, _, x, y, _ = values[_TIEPOINT]
        a, b, d, e = values[_SCALE][0], 0.0, 0.0, -abs(values[_SCALE][1])  # GDAL ignores its sign
        x, y = x - column * a, y - row * e
    else:
        return None
    half = 0 if keys_of(tags).get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0.5
    return a, d, b, e, x + half * (a + b), y + half * (d + e)


def cropped(tags: Sequence[TiffTag], top: int, left: int) -> tuple[TiffTag, ...]:
    """For a window that starts at that pixel."""
    values = {code: list(each) for code, each in _numbers(tags).items()}
    points, scale, matrix, model = (values.get(code, []) for code in (_TIEPOINT, _SCALE, _MATRIX, RPC))
    if len(points) == 6 and len(scale) >= 2:  # many readers expect a single point to be the corner
        points[3:5] = points[3] + left * scale[0], points[4] - top * abs(scale[1])
    else:
        points[0::6], points[1::6] = [each - left for each in points[0::6]], [each - top for each in points[1::6]]
    if len(matrix) == 16:
        matrix[3] += matrix[0] * left + matrix[1] * top
        matrix[7] += matrix[4] * left + matrix[5] * top
    model[_RPC_OFFSETS] = [each - shift for each, shift in zip(model[_RPC_OFFSETS], (top, left), strict=False)]
    return tuple(tag(each[0], values[each[0]]) if each[0] in values else each for each in tags)


def is_only_a_place(tags: Sequence[TiffTag]) -> bool:
    """Whether a world file says all that the tags do."""
    return as_world(tags) is not None and all(each[0] in PLACE for each in tags)


def world_file_names(location: str) -> list[str]:
    """In the order in which GDAL looks: photo.jgw, photo.jpgw, photo.wld."""
    folder, name = storage.split(location)
    stem, dot, suffix = name.rpartition(".")
    if not dot or not suffix:
        return []
    endings = [f"{suffix[0]}{suffix[-1]}w".lower(), f"{suffix}w".lower(), "wld"]
    names = [f"{stem}.{each}" for ending in endings for each in (ending, ending.upper())]
    return names if name == location else [storage.join(folder, each) for each in names]
