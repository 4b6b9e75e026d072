import dataclasses
import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms

import ppsd_dask as ppsd
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats.png import write
from ppsd_dask.picture.source import Info
from tests.support import photo
from workflows.pictures import saved

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6" dc:title="kept"/></x:xmpmeta>'


@given(
    st.sampled_from([1, 7, 900]), st.sampled_from([1, 5, 400]), st.integers(1, 4), st.sampled_from(["uint8", "uint16"])
)
def test_libpng_reads_back_what_was_written(height, width, channels, dtype):
    pixels = np.random.default_rng(0).integers(0, np.iinfo(dtype).max + 1, (height, width, channels), dtype)
    file = io.BytesIO()
    write(file, pixels, Info("array", pixels.shape[:2], pixels.shape[2]), "", threads=2)
    np.testing.assert_array_equal(np.atleast_3d(imagecodecs.png_decode(file.getvalue())), pixels)


def tagged(kind):
    exif = Image.Exif()
    exif[274], exif[271], exif[34665], exif[34853] = 6, "Maker", {36867: "2020:01:02 03:04:05"}, {1: "N"}
    return saved(photo(40, 64), kind, quality=30, exif=exif.tobytes(), icc_profile=PROFILE, xmp=XMP, dpi=(300, 150))


@pytest.mark.parametrize("kind", ["JPEG", "WEBP", "AVIF", "HEIF"])
@pytest.mark.parametrize("name", ["a.png", "a.tif", "big.tif"])
def test_metadata_survives_and_no_longer_turns_the_picture(tmp_path, kind, name):
    result = ppsd.restore(tagged(kind), effort="low")
    dataclasses.replace(result, info=dataclasses.replace(result.info, is_tiled=name == "big.tif")).save(tmp_path / name)
    with Image.open(tmp_path / name) as image:
        exif = image.getexif()
        assert (exif.get(274, 1), exif[271], exif.get_ifd(34665)[36867], exif.get_ifd(34853)[1]) == (
            1,
            "Maker",
            "2020:01:02 03:04:05",
            "N",
        )
        assert image.info["icc_profile"] == PROFILE
        assert b'dc:title="kept"' in image.info["xmp"]
        assert b'Orientation="6"' not in image.info["xmp"]
        if kind == "JPEG":
            assert image.info["dpi"] == pytest.approx((150, 300), abs=0.02)
        np.testing.assert_array_equal(image, result.image)
        assert image.size == (40, 64)


def test_exif_comes_through_a_tiff_input(tmp_path):
    ppsd.restore(tagged("JPEG")).save(tmp_path / "a.tif")
    ppsd.restore(tmp_path / "a.tif").save(tmp_path / "b.png")
    assert Image.open(tmp_path / "b.png").getexif().get_ifd(34665)[36867] == "2020:01:02 03:04:05"


def test_sixteen_bits_hold_more_than_eight(tmp_path):
    data = saved(photo(), "JPEG", quality=20)
    ppsd.restore(data, depth=16).save(tmp_path / "a.png")
    deep = imagecodecs.imread(tmp_path / "a.png")
    assert np.abs(deep / 257 - ppsd.restore(data).image).max() < 0.51
    assert np.mean(deep % 257 > 0) > 0.9


def test_cmyk_stays_in_tiff_and_is_converted_for_png(tmp_path):
    stream = io.BytesIO()
    Image.fromarray(photo()).convert("CMYK").save(stream, "JPEG", quality=60)
    result = ppsd.restore(stream.getvalue())
    for name in ("a.tif", "a.png"):
        result.save(tmp_path / name)
    assert Image.open(tmp_path / "a.tif").mode == "CMYK"
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), result.image)
    assert psnr(photo(), np.asarray(Image.open(tmp_path / "a.png"))) > 33


def all_green_profile():
    """A CMYK profile whose one table sends every ink to the same green, in Lab."""
    identity = struct.pack(">9i", *np.eye(3, dtype=int).ravel() * 65536)
    table = (
        b"mft1\0\0\0\0\4\3\2\0" + identity + bytes(range(256)) * 4 + bytes([150, 80, 170]) * 16 + bytes(range(256)) * 3
    )
    header = struct.pack(">I4xI", 144 + len(table), 0x02100000) + b"scnrCMYKLab " + bytes(12) + b"acsp"
    return header.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


def test_cmyk_goes_to_png_through_its_profile(tmp_path):
    stream = io.BytesIO()
    Image.new("CMYK", (16, 16), (0, 255, 255, 0)).save(stream, "JPEG", icc_profile=all_green_profile())
    ppsd.restore(stream.getvalue()).save(tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        red, green, blue = image.getpixel((8, 8))
        assert green > 2 * max(red, blue)
        assert "icc_profile" not in image.info


def test_an_infrared_band_does_not_become_alpha(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([photo(), photo()[..., 0]]), photometric="rgb", extrasamples=[0])
    result = ppsd.restore(tmp_path / "a.tif")
    result.save(tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages[0].extrasamples == (0,)
    with pytest.raises(ppsd.OutputError, match="bands"):
        result.save(tmp_path / "b.png")
