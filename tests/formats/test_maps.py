"""A map's place and values mean to GDAL what they meant."""

import dataclasses
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
import zarr
from rasterio.control import GroundControlPoint

from ppsd_dask.formats.zarr.attributes import map_attributes
from ppsd_dask.picture import geo
from ppsd_dask.picture.source import Samples
from tests.formats.support import convert, info_of, opened, save
from tests.support import grey

pytestmark = [
    pytest.mark.usefixtures("ppsd"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
AS_IT_IS = "--assume-quality", "none"
PLACE = rasterio.Affine(10, 0, 500_000, 0, -10, 4_100_000)
TURNED = rasterio.Affine(0.002, 0.0005, 11, 0.0003, -0.001, 47)
BAND = grey(48, 64)[None]


def write_map(name, bands=BAND, **options):
    layout = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
    with rasterio.open(name, "w", **layout | {"crs": "EPSG:32633", "transform": PLACE} | options) as file:
        file.write(bands)


def placed(reduction):
    return rasterio.Affine(10 * reduction, 0, PLACE.c, 0, -10 * reduction, PLACE.f)


def meant(name):
    """The values, and the statistics on the same scale."""
    with rasterio.open(name) as file:
        (scale,), (offset,), told = file.scales, file.offsets, file.tags(1)
        largest, spread = (float(told.get(f"STATISTICS_{each}", "nan")) for each in ("MAXIMUM", "STDDEV"))
        return file.read(1, masked=True) * scale + offset, (largest * scale + offset, spread * scale)


@pytest.mark.parametrize(("bits", "depth"), [(12, ()), (12, ("native",)), (12, (8,)), (8, (16,)), (16, (8,))])
@pytest.mark.parametrize("scale", [0.001, None])
def test_values_mean_the_same_at_every_depth(ppsd, bits, depth, scale):
    peak = 2**bits - 1
    values = np.rint(BAND * (peak / 300)).astype(np.uint8 if bits == 8 else np.uint16)
    values[:, :5] = peak
    write_map("in.tif", values, nodata=peak, nbits=bits)
    with rasterio.open("in.tif", "r+") as file:
        file.update_tags(1, STATISTICS_MAXIMUM=200, STATISTICS_STDDEV=30)
        if scale:
            file.scales, file.offsets = [scale], [-5]
    assert ppsd("restore", "in.tif", "-o", "out.tif", *AS_IT_IS, *(("--depth", *depth) if depth else ())).status == 0
    (before, told_before), (after, told_after) = meant("in.tif"), meant("out.tif")
    assert np.array_equal(before.mask, after.mask)
    assert np.abs(after - before).max() <= (scale or 1) * (peak / 500 if depth == (8,) else 1e-6)
    assert told_after == pytest.approx(told_before)


@pytest.mark.parametrize("dtype", ["int16", "uint32", "float32", "float64"])
@pytest.mark.parametrize("is_tiled", [False, True])
def test_tiff_keeps_any_type_of_number(dtype, is_tiled):
    values = (BAND[0, ..., None] * 100.25 - (0 if dtype == "uint32" else 9000)).astype(dtype)
    info = info_of(values, samples=Samples(values.dtype, 32767), is_tiled=is_tiled)
    assert save("a.tif", values, info) == ()
    with rasterio.open("a.tif") as file:
        assert file.dtypes == (dtype,)
        assert np.array_equal(file.read(1), values[..., 0])
    assert "any others are clipped" in save("a.png", values, info)[0]


def test_heights_below_the_sea_are_only_clipped_on_request(ppsd):
    write_map("in.tif", BAND.astype(np.int16) * 3 - 200)
    ppsd("restore", "in.tif", "-o", "a.png", *AS_IT_IS).assert_refused("a.png", "below 0", "TIFF or Zarr")
    assert "clipped" in ppsd("restore", "in.tif", "-o", "a.png", "--depth", 16, *AS_IT_IS).err


@pytest.mark.parametrize(
    ("system", "place", "options"),
    [
        ("EPSG:32633", PLACE, {}),
        ("EPSG:4326", TURNED, {}),  # latitude comes first
        ("EPSG:31468", PLACE, {}),  # and here northing
        ("EPSG:3413", PLACE, {}),  # both of whose axes point south
        ("EPSG:4326", TURNED, {"gmljp2v2_def": "YES"}),
    ],
)
def test_gml_gives_the_place_that_gdal_reads(system, place, options):
    write_map("in.jp2", driver="JP2OpenJPEG", crs=system, transform=place, geojp2="NO", **options)
    assert opened("in.jp2").info.left_out == ()
    for name in ("out.tif", "out.jp2"):
        assert convert("in.jp2", name) == ()
        with rasterio.open(name) as file, rasterio.open("in.jp2") as given:
            assert file.crs == system
            assert file.transform.almost_equals(given.transform, 1e-9)
            assert (file.transform.a, file.transform.f) == pytest.approx((place.a, place.f))


@pytest.mark.parametrize("change", [(b"32633", b"99999"), (b"RectifiedGrid", b"RectifiedGrip"), (b"10 0", b"ten0")])
def test_gml_that_is_not_understood_is_named(change):
    write_map("in.jp2", driver="JP2OpenJPEG", geojp2="NO")
    Path("in.jp2").write_bytes(Path("in.jp2").read_bytes().replace(*change))
    info = opened("in.jp2").info
    assert (info.left_out, info.metadata.geo_tags) == (("its XML boxes, such as GML",), ())


def test_jpeg_2000_keeps_bands():
    bands = np.moveaxis(BAND.repeat(5, axis=0), 0, 2) + np.arange(5, dtype=np.uint16)
    assert save("a.jp2", bands, info_of(bands, has_bands=True)) == ()
    with rasterio.open("a.jp2") as file:
        assert np.array_equal(np.moveaxis(file.read(), 0, 2), bands)
        assert rasterio.enums.ColorInterp.alpha not in file.colorinterp


def test_a_map_goes_into_zarr_and_out_again(ppsd):
    write_map("in.tif", grey(48, 300)[None], nodata=255)
    with rasterio.open("in.tif", "r+") as file:
        file.scales, file.offsets = [0.5], [3]
    assert ppsd("restore", "in.tif", "-o", "a.zarr", *AS_IT_IS).status == 0
    for level in (0, 1):
        array = zarr.open_array(f"a.zarr/{level}", mode="r")
        assert array.attrs["proj:code"] == "EPSG:32633"
        assert rasterio.CRS.from_wkt(array.attrs["_CRS"]["wkt"]) == "EPSG:32633"
        assert rasterio.Affine(*array.attrs["spatial:transform"]) == placed(2**level)
        assert (array.fill_value, array.attrs["scale_factor"], array.attrs["add_offset"]) == (255, 0.5, 3)
    assert convert("a.zarr", "b.tif") == ()
    convert("a.zarr/1", "half.tif")  # as any GeoZarr array
    with rasterio.open("b.tif") as file, rasterio.open("half.tif") as half:
        assert (file.crs, file.transform, file.nodata, file.scales) == ("EPSG:32633", PLACE, 255, (0.5,))
        assert (half.crs, half.transform) == ("EPSG:32633", placed(2))


@pytest.mark.parametrize(
    "system",
    [
        "+proj=sinu +lon_0=5 +R=6371007.181",
        "+proj=aea +lat_0=23 +lon_0=-6 +lat_1=29.5 +lat_2=45.5 +x_0=7 +datum=WGS84",
        "+proj=lcc +lat_0=40 +lon_0=3 +lat_1=33 +lat_2=45 +x_0=100 +y_0=200 +ellps=GRS80",
        "+proj=lcc +lat_0=40 +lat_1=40 +k_0=0.99 +lon_0=3 +a=6378000 +rf=299",
        "+proj=tmerc +lat_0=1 +lon_0=10.5 +k=0.9993 +x_0=400000 +datum=NAD83",
        "+proj=stere +lat_0=90 +lat_ts=61 +lon_0=-33 +datum=WGS84",
        "+proj=stere +lat_0=90 +k=0.97 +lon_0=-33 +datum=WGS84",
        "+proj=sterea +lat_0=50 +k=0.999 +lon_0=7 +ellps=bessel",
        "+proj=merc +lat_ts=20 +lon_0=4 +datum=WGS84",
        "+proj=laea +lat_0=50 +lon_0=11 +y_0=5 +datum=WGS84",
        "+proj=utm +zone=32 +ellps=intl",
        "+proj=tmerc +lon_0=10.5 +datum=WGS84 +units=ft",
        "+proj=robin +lon_0=8 +datum=WGS84",
    ],
)
def test_a_system_that_is_spelt_out_is_given_to_zarr(system):
    write_map("in.tif", crs=system)
    found = map_attributes(opened("in.tif").info, 0)["_CRS"]["wkt"]
    assert pyproj.Proj(found)(12, 48) == pytest.approx(pyproj.Proj(system)(12, 48), abs=1e-3)


def test_gaps_that_are_marked_by_nan_come_back_from_zarr(ppsd):
    heights = np.where(BAND > 50, BAND * np.float32(1.5) - 200, np.float32("nan"))
    write_map("in.tif", heights, nodata=np.nan)
    assert ppsd("restore", "in.tif", "-o", "a.zarr", *AS_IT_IS).status == 0
    assert ppsd("restore", "a.zarr", "-o", "b.tif").status == 0
    assert ppsd("restore", "a.zarr", "-o", "c.tif", "--codec", "jpeg:quality=50", "--effort", "low").status == 0
    with rasterio.open("b.tif") as same, rasterio.open("c.tif") as restored:
        assert np.array_equal(same.read(), heights, equal_nan=True)
        assert np.array_equal(restored.read(masked=True).mask, np.isnan(heights))


def test_web_mercator_in_esris_words_lies_where_gdal_places_it():
    write_map("in.tif", crs="EPSG:3857", geotiff_keys_flavor="ESRI_PE")
    attributes = map_attributes(opened("in.tif").info, 0)
    assert attributes["proj:code"] == "EPSG:3857"
    assert pyproj.Proj(attributes["_CRS"]["wkt"])(12, 48) == pytest.approx(pyproj.Proj("EPSG:3857")(12, 48))


def test_each_band_keeps_its_own_scale_and_heights_their_system(ppsd):
    write_map("in.tif", BAND.repeat(3, axis=0), crs="EPSG:26910+5703")
    with rasterio.open("in.tif", "r+") as file:
        file.scales = [0.01, 1, 1]
    assert "own scales" in ppsd("restore", "in.tif", "-o", "a.zarr", *AS_IT_IS).err
    attributes = zarr.open_array("a.zarr/0", mode="r").attrs
    assert (attributes["scales"], attributes.get("scale_factor")) == ([0.01, 1, 1], None)
    assert pyproj.CRS(attributes["_CRS"]["wkt"]) == pyproj.CRS("EPSG:26910+5703")
    convert("a.zarr/0", "b.tif")  # as any GeoZarr array
    with rasterio.open("b.tif") as file:
        assert file.crs == rasterio.CRS.from_user_input("EPSG:26910+5703")


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "float32"])
def test_zero_does_not_become_nodata_in_zarr(ppsd, dtype):
    write_map("in.tif", np.zeros(BAND.shape, dtype))
    assert ppsd("restore", "in.tif", "-o", "a.zarr", *AS_IT_IS).status == 0
    array = zarr.open_array("a.zarr/0", mode="r")
    assert not 0 <= array.fill_value <= 255
    assert not array[:].any()
    convert("a.zarr", "b.tif")
    assert tifffile.imread("b.tif").dtype == dtype


def test_a_negative_pixel_scale_is_read_as_gdal_reads_it():
    tags = [geo.tag(33550, (10.0, -10.0, 0.0)), geo.tag(33922, (0.0, 0.0, 0.0, 500.0, 900.0, 0.0))]
    tifffile.imwrite("in.tif", BAND[0], extratags=tags)
    with rasterio.open("in.tif") as file:
        assert map_attributes(opened("in.tif").info, 0)["spatial:transform"] == list(file.transform[:6])


def test_without_gdal_only_what_needs_it_is_refused(ppsd, monkeypatch):
    write_map("in.tif")
    write_map("both.jp2", driver="JP2OpenJPEG")
    write_map("gml.jp2", driver="JP2OpenJPEG", geojp2="NO")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for given, result in (("in.tif", "a.tif"), ("in.tif", "a.png"), ("both.jp2", "b.tif")):
        assert ppsd("restore", given, "-o", result, "--method", "classic", *AS_IT_IS).status == 0
    for given, result in (("in.tif", "c.zarr"), ("gml.jp2", "c.tif")):
        ppsd("restore", given, "-o", result, *AS_IT_IS).assert_refused(given, "ppsd-dask[geo]")
    assert not list(Path().glob("c.*"))


@pytest.mark.parametrize("place", [PLACE, TURNED, None])
def test_a_window_lies_where_it_did(place):
    points = [GroundControlPoint(row, column, column, -row) for row, column in ((0, 0), (40, 0), (0, 60))]
    write_map("in.tif", transform=place, gcps=None if place else points)
    with rasterio.open("in.tif", "r+") as file:
        file.update_tags(1, STATISTICS_MEAN=1, KIND="red")
    info, window = opened("in.tif").info, BAND[0, 7:, 20:, None]
    save("a.tif", window, dataclasses.replace(info, shape=window.shape[:2], metadata=info.metadata.cropped(7, 20)))
    with rasterio.open("a.tif") as file:
        assert file.tags(1) == {"KIND": "red"}
        if place:
            assert file.xy(3, 4) == pytest.approx(rasterio.transform.xy(place, 10, 24), abs=1e-9)
        else:
            assert [(each.row, each.col) for each in file.gcps[0]] == [(-7, -20), (33, -20), (-7, 40)]


def test_a_world_file_is_found_inside_an_archive():
    save("a.png", BAND[0, ..., None], info_of(BAND[0, ..., None]))
    with zipfile.ZipFile("b.zip", "w") as archive:
        archive.write("a.png", "in/a.png")
        archive.writestr("in/a.pgw", "10 0 0 -10 5 95")
    assert geo.as_world(opened(f"zip://in/a.png::{Path.cwd()}/b.zip").info.metadata.geo_tags) == (10, 0, 0, -10, 5, 95)


def test_a_store_may_have_two_colons_in_its_name():
    zarr.create_array(Path("a::b.zarr"), data=BAND[0])
    assert opened("a::b.zarr").info.shape == (48, 64)


@pytest.mark.parametrize(("name", "driver"), [("in.tif", "GTiff"), ("in.jp2", "JP2OpenJPEG")])
def test_a_map_keeps_its_coordinate_system_by_default(ppsd, name, driver):
    write_map(name, driver=driver)
    assert ppsd("restore", name, *AS_IT_IS).status == 0
    with rasterio.open("in.restored.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:32633", PLACE)
