"""Colours look as they did, to readers that are not ours."""

import io
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms

from ppsd_dask.formats import require_sink
from ppsd_dask.picture.metadata import Metadata, profiles
from ppsd_dask.picture.source import Samples
from tests.formats.support import info_of, opened, save
from tests.support import exiftool, photo, program

pytestmark = pytest.mark.usefixtures("ppsd")
PHOTO = photo(48, 64)
GREY = PHOTO[..., 1:2].copy()
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
LINEAR_GREY = profiles.from_colour_code((1, 8), "grey")


def in_srgb(image, profile):
    source = io.BytesIO(profile)
    return np.asarray(ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), 1, "RGB")).astype(int)


def by_djxl(name):
    subprocess.run([program("djxl"), name, "djxl.png", "--icc_out=djxl.icc"], check=True, capture_output=True)
    return in_srgb(Image.open("djxl.png").convert("RGB"), Path("djxl.icc").read_bytes())


@pytest.mark.parametrize("quality", [95, 100])
@pytest.mark.parametrize("bits", [10, 16])
def test_deep_jpeg_xl_is_not_taken_for_linear(bits, quality):
    samples = Samples.of_bits(bits)
    save("a.jxl", samples.convert(PHOTO, Samples.of_bits(8)), info_of(PHOTO, samples=samples), quality)
    assert np.abs(by_djxl("a.jxl") - PHOTO).mean() < 2


@pytest.mark.parametrize("code", [(12, 13), (9, 8), (6, 4), (11, 13)])
def test_a_colour_code_gives_the_same_colours_in_jpeg_xl_and_as_a_profile(code):
    info = info_of(PHOTO, Metadata(cicp=code))
    assert save("a.jxl", PHOTO, info) == save("a.webp", PHOTO, info) == ()
    with Image.open("a.webp") as image:
        shown = in_srgb(image, image.info["icc_profile"])
    assert np.abs(shown - by_djxl("a.jxl")).max() <= 2 < np.abs(shown - PHOTO).max()


def test_hdr_keeps_its_code_in_jpeg_xl_and_is_named_where_it_cannot():
    info = info_of(PHOTO, Metadata(cicp=(9, 16)))
    assert save("a.jxl", PHOTO, info, 90) == ()
    told = subprocess.run([program("jxlinfo"), "a.jxl"], check=True, capture_output=True, text=True).stdout
    assert "2100" in told
    assert "PQ" in told
    assert save("a.tif", PHOTO, info) == ("not kept, as this TIFF has no place for it: the colour code",)


@pytest.mark.parametrize("quality", [95, 100])
def test_jpeg_xl_holds_a_profile_beside_alpha(quality):
    wide, pixels = profiles.from_colour_code((9, 5), "rgb"), np.dstack([PHOTO, np.full_like(GREY, 200)])
    assert save("a.jxl", pixels, info_of(pixels, Metadata(wide)), quality) == ()
    assert np.abs(by_djxl("a.jxl") - in_srgb(Image.fromarray(PHOTO), wide)).mean() < 3


def test_a_grey_profile_becomes_an_rgb_one_with_the_same_tones_in_webp():
    assert save("a.webp", GREY, info_of(GREY, Metadata(LINEAR_GREY))) == ()
    with Image.open("a.webp") as image:
        assert image.info["icc_profile"][16:20] == b"RGB "
        shown = in_srgb(image, image.info["icc_profile"])
    expected = 255 * (1.055 * (np.maximum(GREY, 1) / 255) ** (1 / 2.4) - 0.055)
    assert np.abs(shown - expected)[GREY[..., 0] > 4].max() < 1.5


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "avif", "heic", "jp2", "jxl"])
def test_no_format_gets_a_profile_for_other_channels(suffix):
    assert save(f"grey.{suffix}", GREY, info_of(GREY, Metadata(SRGB))) == ()
    (message,) = save(f"rgb.{suffix}", PHOTO, info_of(PHOTO, Metadata(LINEAR_GREY)))
    assert "does not describe RGB pixels" in message
    if suffix != "jxl":  # whose encoder would have refused
        assert opened(f"grey.{suffix}").info.metadata.icc[16:20] == b"GRAY"
        assert opened(f"rgb.{suffix}").info.metadata.icc is None


@pytest.mark.parametrize("suffix", ["jpg", "avif", "heic", "jp2", "jxl", "tif", "webp"])
def test_grey_in_a_colour_file_stays_grey(suffix):
    pixels = GREY.repeat(3, axis=2)
    save(name := f"a.{suffix}", pixels, info_of(pixels), 60)
    decode = imagecodecs.tiff_decode if suffix == "tif" else require_sink(name).function("decode")
    again = decode(Path(name).read_bytes())
    assert again.shape == pixels.shape
    # From neutral chroma, libwebp's decoder rounds green down at a few levels, whatever the encoder does.
    assert np.ptp(again, axis=2).max() <= (suffix == "webp")


def test_jpeg_2000_keeps_cmyk_and_its_resolution():
    inks = np.dstack([PHOTO, GREY])
    assert save("a.jp2", inks, info_of(inks, Metadata(dpi=(300, 72)), colour="cmyk")) == ()
    with Image.open("a.jp2") as image:
        assert image.mode == "CMYK"
        assert np.array_equal(image, inks)
        assert image.info["dpi"] == pytest.approx((300, 72))
    assert exiftool("a.jp2")["ColorSpace"] == 12
