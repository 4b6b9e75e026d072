import io
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import openslide
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.rpc import RPC
from rio_cogeo.cogeo import cog_validate

import ppsd_dask
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo, program
from workflows.datasets import mosaic
from workflows.pictures import saved

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 4_100_000)
LOW = "--effort", "low"


def as_jpeg():
    return {"compression": "jpeg", "compressionargs": {"level": 25}, "metadata": None}  # tifffile edits these


def write_svs(image, missing=()):
    boxes = [image[y : y + 64, x : x + 64] for y in range(0, len(image), 64) for x in range(0, image.shape[1], 64)]
    tiles = (None if number in missing else each for number, each in enumerate(boxes))
    words = f"Aperio Image Library v12\r\n{image.shape[1]}x{len(image)} (64x64) JPEG/RGB Q=25|AppMag = 20|MPP = 0.499"
    tifffile.imwrite("in.svs", tiles, shape=image.shape, dtype="uint8", tile=(64, 64), description=words, **as_jpeg())


def write_map(bands, mask=None, **options):
    layout = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
    layout |= {"crs": "EPSG:32633", "transform": PLACE, "tiled": True, "compress": "jpeg", "jpeg_quality": 30}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("in.tif", "w", **layout | options) as file:
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)


@pytest.mark.parametrize("quality", [(), ("--quality", 90)])
def test_a_slide_becomes_a_pyramid_that_every_reader_opens(ppsd, quality):
    write_svs(mosaic(640, 1088), missing=[1])
    assert ppsd("restore", "in.svs", "-o", "out.tif", *LOW, *quality).status == 0
    expected = ppsd_dask.restore("in.svs", effort="low").image
    assert (expected[:64, 64:128] == 255).all()
    with openslide.OpenSlide("out.tif") as slide:
        assert slide.level_dimensions == ((1088, 640), (544, 320), (272, 160), (136, 80))
        assert float(slide.properties["openslide.mpp-x"]) == pytest.approx(0.499)
        for level, size in enumerate(slide.level_dimensions):
            with rasterio.open("out.tif", **({"overview_level": level - 1} if level else {})) as file:
                by_gdal = np.moveaxis(file.read(), 0, 2)
            by_openslide = np.asarray(slide.read_region((0, 0), level, size))[..., :3]
            for found in (by_gdal, by_openslide, tifffile.imread("out.tif", level=level)):
                error = np.abs(found.astype(int) - Image.fromarray(expected).reduce(2**level))
                assert error.mean() < 4 if quality else error.max() <= level


def test_a_slide_becomes_a_pyramidal_ome_tiff(ppsd):
    write_svs(mosaic(320, 576))
    assert ppsd("restore", "in.svs", "-o", "out.ome.tif", *LOW).status == 0
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert [level.asarray().shape for level in tiff.series[0].levels] == [
            (320, 576, 3),
            (160, 288, 3),
            (80, 144, 3),
        ]
        assert 'PhysicalSizeX="0.499"' in tiff.ome_metadata


@pytest.mark.parametrize("maker", ["leica", "ventana"])
def test_the_main_series_is_restored_and_not_the_label(maker):
    scn = '<?xml version="1.0"?><scn><image><pixels sizeX="160"/><view sizeX="40000" sizeY="32000"/></image></scn>'
    bif = b'<iScan Magnification="40" ScanRes="0.25"/>'
    first = (
        {"description": scn}
        if maker == "leica"
        else {"description": "Label Image", "extratags": [(700, 1, len(bif), bif)]}
    )
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream) as writer:
        writer.write(photo(100, 40), tile=(32, 32), software="ScanOutputManager", **first, **as_jpeg())
        writer.write(photo(), tile=(32, 32), **as_jpeg())
    result = ppsd_dask.restore(stream.getvalue(), effort="low")
    assert (result.image.shape, result.info.metadata.axis("x").step) == ((128, 160, 3), 0.25)
    assert "label" in result.info.messages[0]


def test_a_masked_map_becomes_a_valid_cog_and_black_does_not_bleed(ppsd):
    valid = np.add.outer(np.arange(560), np.arange(600)) > 200
    write_map(np.moveaxis(mosaic(560, 600), 2, 0) * valid, valid, photometric="ycbcr")
    assert ppsd("restore", "in.tif", "-o", "out.tif", *LOW).status == 0
    assert cog_validate("out.tif", strict=True, quiet=True) == (True, [], [])
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.crs, after.transform, after.overviews(1)) == (before.crs, PLACE, [2, 4])
        np.testing.assert_array_equal(after.dataset_mask() > 0, valid)
        rim = valid & ~np.roll(valid, 2, axis=1)
        assert np.abs(after.read().astype(int) - before.read())[:, rim].mean() < 1
        assert psnr(mosaic(560, 600)[200:], np.moveaxis(after.read(), 0, 2)[200:]) > 0.5 + psnr(
            mosaic(560, 600)[200:], np.moveaxis(before.read(), 0, 2)[200:]
        )
        assert after.read_masks(1, out_shape=(140, 150)).mean() == pytest.approx(255 * valid.mean(), abs=2)


def test_nodata_sparse_tiles_and_rpcs_are_kept(ppsd):
    band = np.maximum(grey(300, 360), 40)
    band[:256, :256] = 0
    polynomials = {f"{axis}_{part}_coeff": [1.0] + [0.0] * 19 for axis in ("line", "samp") for part in ("num", "den")}
    numbers = {f"{axis}_{part}": 7.0 for axis in ("height", "lat", "long", "line", "samp") for part in ("off", "scale")}
    write_map(band[None], nodata=0, sparse_ok=True, rpcs=RPC(**polynomials, **numbers))
    assert ppsd("restore", "in.tif", "-o", "out.tif", *LOW).status == 0
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.nodata, after.rpcs) == (0, before.rpcs)
        np.testing.assert_array_equal(after.read_masks(), before.read_masks())
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages[0].databytecounts[0] == 0


@pytest.mark.parametrize("name", ["out.tif", "out.png", "out.jpg"])
def test_a_world_file_keeps_the_place(ppsd, name):
    Path("in.jpg").write_bytes(saved(photo(), "JPEG", quality=20))
    Path("in.jgw").write_bytes("0,5\r\n0\r\n0\r\n-0,5\r\n500000,25\r\n4099999,75\r\n".encode("utf-8-sig"))
    assert ppsd("restore", "in.jpg", "-o", name, *LOW).status == 0
    with rasterio.open(name) as result:
        assert result.transform == PLACE
    Path("in.jgw").write_text("1\n0\n0\n-1\n0\n0")
    ppsd("restore", "in.jpg", "-o", name, *LOW).assert_refused("another input")


def test_twelve_bits_are_scaled_with_a_message_or_kept(ppsd):
    truth = np.rint(grey() * (4095 / 255)).astype(np.uint16)
    tifffile.imwrite("in.tif", truth, bitspersample=12, photometric="minisblack", **as_jpeg())
    assert "multiplied by 16" in ppsd("restore", "in.tif", "-o", "scaled.tif").err
    assert "multiplied" not in ppsd("restore", "in.tif", "-o", "native.tif", "--depth", "native").err
    native = tifffile.imread("native.tif").astype(int)
    assert np.abs(native - truth).mean() < np.abs(tifffile.imread("in.tif").astype(int) - truth).mean()
    assert np.abs(tifffile.imread("scaled.tif") - 16 * native).max() <= 9


def test_a_fourth_jpeg2000_band_is_not_alpha_unless_the_file_says_so():
    bands = np.dstack([photo(), grey()])
    assert ppsd_dask.restore(imagecodecs.jpeg2k_encode(bands, 35, codecformat="j2k"), effort="low").info.has_bands
    assert not ppsd_dask.restore(saved(bands, "JPEG2000", quality_layers=[10]), effort="low").info.has_bands


def test_lossy_webp_and_jpeg_xl_tiles_are_lossy(ppsd):
    tifffile.imwrite(
        "in.tif", photo(), tile=(64, 64), compression="webp", compressionargs={"level": 20, "lossless": False}
    )
    result = ppsd_dask.restore("in.tif")
    assert result.info.coding["codec"] == "webp"
    assert psnr(photo(), result.image) > psnr(photo(), tifffile.imread("in.tif")) + 0.2
    tifffile.imwrite(
        "in.tif", photo(), tile=(64, 64), compression="jpegxl", compressionargs={"distance": 5, "lossless": False}
    )
    assert ppsd_dask.inspect("in.tif")["coding"]["codec"] == "jpegxl"


@pytest.mark.parametrize("quality", [40, 95])
def test_jpeg2000_tiles_by_libvips_get_their_colours(ppsd, quality):
    Image.fromarray(photo()).save("in.png")
    subprocess.run([program("vips"), "copy", "in.png", f"in.tif[tile,compression=jp2k,Q={quality}]"], check=True)
    assert psnr(photo(), ppsd_dask.restore("in.tif", effort="low").image) > 30
