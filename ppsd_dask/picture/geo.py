"""A map's place, coordinate system and scale of values, which travel as GeoTIFF's and GDAL's tags."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import UnreadableError

TiffTag = tuple[int, int, int, Any]  # code, type, count, value

METADATA, NODATA = 42112, 42113
_ON_THE_SCALE = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "MEDIAN", "MODE", "HISTOMIN", "HISTOMAX")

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

_SYSTEM_KEYS = (1024, 2048, 3072, 4096)  # the model, and the geographic, projected and vertical systems


def _text(tags: Sequence[TiffTag], code: int) -> str:
    value = next((each[3] for each in tags if each[0] == code), "")
    return value if isinstance(value, str) else ""


def _with_text(tags: Sequence[TiffTag], code: int, text: str) -> tuple[TiffTag, ...]:
    return *(each for each in tags if each[0] != code), (code, _ASCII, 0, text)


def _document(tags: Sequence[TiffTag]) -> ElementTree.Element:
    with contextlib.suppress(ElementTree.ParseError):  # GDAL ignores such a text too
        return ElementTree.fromstring(_text(tags, METADATA))
    return ElementTree.Element("GDALMetadata")


def _with_document(tags: Sequence[TiffTag], root: ElementTree.Element) -> tuple[TiffTag, ...]:
    return _with_text(tags, METADATA, ElementTree.tostring(root, encoding="unicode"))


def _number(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        return float((text or "").replace(",", "."))
    return None


def nodata_in(tags: Sequence[TiffTag]) -> float | None:
    return _number(_text(tags, NODATA))


def with_nodata(tags: Sequence[TiffTag], nodata: float) -> tuple[TiffTag, ...]:
    return _with_text(tags, NODATA, f"{nodata:.17g}")


def band_values(tags: Sequence[TiffTag], role: str) -> dict[int, float]:
    """Return the "scale" or the "offset" of each band that has one."""
    items = [(each.get("sample", ""), _number(each.text)) for each in _document(tags) if each.get("role") == role]
    return {int(band): value for band, value in items if band.isdecimal() and value is not None}


def with_scale(tags: Sequence[TiffTag], scale: float, offset: float, bands: int) -> tuple[TiffTag, ...]:
    """Return the tags with that scale and offset for each band, unless a band has its own."""
    root = _document(tags)
    for role, value in (("scale", scale), ("offset", offset)):
        for band in sorted(set(range(bands)) - set(band_values(tags, role))):
            ElementTree.SubElement(root, "Item", name=role.upper(), sample=str(band), role=role).text = repr(value)
    return _with_document(tags, root)


def rescaled(tags: Sequence[TiffTag], factor: float, bands: int) -> tuple[TiffTag, ...]:
    """Return the tags for values that were multiplied by `factor`.

    The first `bands` get a scale even if they had none.
    """
    root = _document(with_scale(tags, 1, 0, bands))
    for item in root:
        kind, _, name = item.get("name", "").partition("_")
        if (value := _number(item.text)) is None:
            continue
        if item.get("role") == "scale":
            item.text = repr(value / factor)
        elif kind == "STATISTICS" and name in _ON_THE_SCALE:
            item.text = repr(value * factor)
    if (nodata := nodata_in(tags)) is not None and factor > 1:  # one that no pixel could hold stays out of reach
        tags = with_nodata(tags, nodata * factor)
    return _with_document(tags, root)


def without_statistics(tags: Sequence[TiffTag]) -> tuple[TiffTag, ...]:
    root = _document(tags)
    kept = [each for each in root if not each.get("name", "").startswith("STATISTICS_")]
    if len(kept) == len(root):
        return tuple(tags)
    root[:] = kept
    return _with_document(tags, root)


def tag(code: int, value: Any) -> TiffTag:
    if isinstance(value, str):
        return code, _ASCII, 0, value
    values = tuple(value) if isinstance(value, Sequence) else (value,)
    return code, _TYPES.get(code, _DOUBLE), len(values), values


def as_extra_tags(tags: Sequence[TiffTag]) -> list[Any]:
    """Return tags in the form that tifffile takes, which refuses a text that is not ASCII."""
    return [(*each[:3], each[3].encode() if isinstance(each[3], str) else each[3]) for each in tags]


def _numbers(tags: Sequence[TiffTag]) -> dict[int, Any]:
    return {code: value for code, _, _, value in tags if isinstance(value, tuple)}


def keys_of(tags: Sequence[TiffTag]) -> dict[int, float]:
    """Return the keys whose value is a number, or the first of several."""
    values = {code: each if isinstance(each, tuple) else (each,) for code, _, _, each in tags}
    table, numbers, keys = values.get(_KEYS, ()), values.get(_KEY_NUMBERS, ()), {}
    for key, place, value in zip(table[4::4], table[5::4], table[7::4], strict=False):
        if not place:
            keys[key] = value
        elif place == _KEY_NUMBERS and value < len(numbers):
            keys[key] = numbers[value]
    return keys


def from_world(numbers: Sequence[float]) -> tuple[TiffTag, ...]:
    """Return the tags for a world file's numbers, which name the first pixel's centre and not its corner."""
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
    """Return the tags for a window that starts at that pixel."""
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
    """Return whether a world file says all that the tags do."""
    return as_world(tags) is not None and all(each[0] in PLACE for each in tags)


@contextlib.contextmanager
def _rasterio() -> Iterator[Any]:
    """Import GDAL, which comes with the extra `geo`."""
    try:
        import rasterio
    except ImportError:
        raise UnreadableError("its coordinate system needs GDAL: pip install 'ppsd-dask[geo]'") from None
    with warnings.catch_warnings(), rasterio.Env(GTIFF_REPORT_COMPD_CS=True, GDAL_PAM_ENABLED=False):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def as_geotiff(tags: Sequence[TiffTag]) -> bytes:
    """Return a GeoTIFF of one pixel with these tags."""
    import tifffile

    pixel, extras = np.zeros((1, 1), np.uint8), as_extra_tags(tags)
    tifffile.imwrite(stream := io.BytesIO(), pixel, extratags=extras, metadata=None)
    return stream.getvalue()


def tags_of(page: Any) -> tuple[TiffTag, ...]:
    """Return the map's tags among those of one of tifffile's pages."""
    tags = [page.tags[code] for code in GEO_TAGS if code in page.tags]
    values = [tuple(each.value.tolist()) if isinstance(each.value, np.ndarray) else each.value for each in tags]
    return tuple((each.code, int(each.dtype), each.count, value) for each, value in zip(tags, values, strict=True))


def from_geotiff(data: bytes) -> tuple[TiffTag, ...]:
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data), is_ome=False) as tiff:
        return tags_of(tiff.pages.first)


def has_system(tags: Sequence[TiffTag]) -> bool:
    return any(key in keys_of(tags) for key in _SYSTEM_KEYS)


def needs_geotiff(tags: Sequence[TiffTag]) -> bool:
    """Return True for a coordinate system or a mark for no data, neither of which a world file holds."""
    return has_system(tags) or nodata_in(tags) is not None


def system_of(tags: Sequence[TiffTag]) -> Any:
    """Return the `rasterio.CRS` that GDAL finds in the tags, or None."""
    if not has_system(tags):
        return None
    data = as_geotiff([each for each in tags if each[0] in GEOREFERENCE])
    with _rasterio() as rasterio, rasterio.MemoryFile(data) as memory, memory.open(driver="GTiff") as file:
        return file.crs or None


def _keys_for(system: Any) -> tuple[TiffTag, ...]:
    import tifffile

    with _rasterio() as rasterio, rasterio.MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", crs=system).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            return tuple(tag(each.code, each.value) for each in tiff.pages.first.tags if each.code in KEYS)


def keys_for(code: str | None, wkt: str | None) -> tuple[TiffTag, ...]:
    """Return the tags for a code such as EPSG:4326, or else for WKT. Raises a ValueError if GDAL knows neither."""
    with _rasterio() as rasterio:
        return _keys_for(rasterio.CRS.from_authority(*code.split(":")) if code else rasterio.CRS.from_wkt(wkt))


def from_gml(data: bytes) -> tuple[TiffTag, ...]:
    """Return the tags for the GML in a JP2 file. There are none unless GDAL finds both a place and a system."""
    with (
        _rasterio() as rasterio,
        contextlib.suppress(rasterio.errors.RasterioError),
        rasterio.MemoryFile(data) as memory,
        memory.open(driver="JP2OpenJPEG") as file,
    ):
        if file.crs and not file.transform.is_identity:
            a, b, x, d, e, y = file.transform[:6]
            return *from_world((a, d, b, e, x + (a + b) / 2, y + (d + e) / 2)), *_keys_for(file.crs)
    return ()
