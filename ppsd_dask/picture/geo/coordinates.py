"""A map's coordinate system, as GDAL reads and writes GeoTIFF's keys. This needs the extra `geo`."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import UnreadableError
from .. import geo
from .gdal import TiffTag

_SYSTEM_KEYS = (1024, 2048, 3072, 4096)  # the model, and the geographic, projected and vertical systems


@contextlib.contextmanager
def _rasterio() -> Iterator[Any]:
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

    pixel, extras = np.zeros((1, 1), np.uint8), geo.as_extra_tags(tags)
    tifffile.imwrite(stream := io.BytesIO(), pixel, extratags=extras, metadata=None)
    return stream.getvalue()


def has_system(tags: Sequence[TiffTag]) -> bool:
    return any(key in geo.keys_of(tags) for key in _SYSTEM_KEYS)


def system_of(tags: Sequence[TiffTag]) -> Any:
    """Return the `rasterio.CRS` that GDAL finds in the tags, or None."""
    if not has_system(tags):
        return None
    data = as_geotiff([each for each in tags if each[0] in geo.GEOREFERENCE])
    with _rasterio() as rasterio, rasterio.MemoryFile(data) as memory, memory.open(driver="GTiff") as file:
        return file.crs or None


def _keys_for(system: Any) -> tuple[TiffTag, ...]:
    import tifffile

    with _rasterio() as rasterio, rasterio.MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", crs=system).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            return tuple(geo.tag(each.code, each.value) for each in tiff.pages.first.tags if each.code in geo.KEYS)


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
            return *geo.from_world((a, d, b, e, x + (a + b) / 2, y + (d + e) / 2)), *_keys_for(file.crs)
    return ()
