"""Pillow images of every mode, and those that can still be read from their file."""

import io

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from ppsd_dask.codecs import parse_codec
from ppsd_dask.formats.pillow_image import source_from_pillow
from ppsd_dask.geometry import Box, upright
from ppsd_dask.picture.metadata import exif_orientation
from tests.support import photo
from workflows.pictures import saved

PHOTO = photo(48, 64)
AS_THEY_ARE = ["L", "LA", "La", "RGB", "RGBA", "RGBa", "CMYK", "I", "F", "I;16", "I;16L", "I;16B", "I;16N"]
CONVERTED = {"1": "L", "P": "RGB", "PA": "RGBA", "RGBX": "RGB", "YCbCr": "RGB", "LAB": "RGB", "HSV": "RGB"}


def decoded(source):
    return source.decoded(Box.around(source.info.shape))


def in_mode(mode):
    if mode.startswith("I;16"):
        return Image.frombytes(mode, (64, 48), PHOTO[..., :2].tobytes())
    image = Image.fromarray(PHOTO)
    for each in {"La": ["LA", "La"], "RGBa": ["RGBA", "RGBa"], "PA": ["P", "PA"]}.get(mode, [mode]):
        image = image.convert(each)
    return image


@pytest.mark.parametrize("mode", [*AS_THEY_ARE, *CONVERTED])
def test_every_mode_is_read(mode):
    image = in_mode(mode)
    source = source_from_pillow(image, None)
    assert np.array_equal(
        decoded(source), np.atleast_3d(image.convert(CONVERTED[mode]) if mode in CONVERTED else image)
    )
    assert (source.info.premultiplied, source.info.colour == "cmyk") == (mode in ("La", "RGBa"), mode == "CMYK")


def test_a_palettes_transparency_becomes_alpha():
    image = in_mode("P")
    image.info["transparency"] = image.getpixel((0, 0))
    assert np.array_equal(decoded(source_from_pillow(image, None)), image.convert("RGBA"))


@pytest.mark.parametrize("kind", ["JPEG", "WEBP", "AVIF", "HEIF", "JPEG2000", "TIFF"])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_unmodified_image_is_read_from_its_file_as_pillow_shows_it(tmp_path, kind, is_loaded):
    exif = Image.Exif()
    exif[274] = 6
    options = {"JPEG2000": {"quality_layers": [20]}, "TIFF": {"compression": "jpeg"}}.get(kind, {"quality": 40})
    (tmp_path / "in").write_bytes(saved(PHOTO, kind, exif=exif.tobytes(), **options))
    with Image.open(tmp_path / "in") as image:
        if is_loaded:
            image.load()
        source = source_from_pillow(image, None)
        shown, tag = np.asarray(image, float), image.getexif().get(274, 1)
    info = source.info
    assert info.coding.codec
    assert np.abs(upright(decoded(source), info.orientation) - shown).mean() < 2
    assert exif_orientation(info.metadata.turned_upright(info.orientation).exif) == tag


def test_an_open_stream_is_left_as_it_was():
    image = Image.open(stream := io.BytesIO(saved(PHOTO, "JPEG", quality=30)))
    place = stream.tell()
    assert [source_from_pillow(image, None).info.coding.quality for _ in range(2)] == [30, 30]
    assert (stream.tell(), image.fp) == (place, stream)


@pytest.mark.parametrize("change", ["painted", "draft", "replaced", "removed"])
def test_the_file_is_not_used_once_it_differs_from_the_image(tmp_path, change):
    (path := tmp_path / "in.jpg").write_bytes(saved(PHOTO, "JPEG", quality=30))
    with Image.open(path) as image:
        if change == "draft":
            image.draft("RGB", (32, 24))
        else:
            image.load()
        if change == "painted":
            image.putpixel((3, 3), (1, 2, 3))
        elif change == "replaced":
            path.write_bytes(saved(PHOTO[::-1], "JPEG"))
        elif change == "removed":
            path.unlink()
        assert np.array_equal(decoded(source_from_pillow(image, None)), image)


def test_metadata_is_the_images_and_not_the_files():
    image = Image.open(io.BytesIO(saved(PHOTO, "JPEG", xmp=b"<private/>", icc_profile=b"kept")))
    del image.info["xmp"]
    for each in (image, Image.open(io.BytesIO(saved(PHOTO, "PNG", icc_profile=b"kept")))):
        metadata = source_from_pillow(each, None).info.metadata
        assert (metadata.icc, metadata.xmp) == (b"kept", None)


def test_a_deep_file_has_the_8_bits_that_pillow_shows():
    data = imagecodecs.avif_encode(PHOTO.astype(np.uint16) * 4, 40, speed=10, bitspersample=10)
    source = source_from_pillow(Image.open(io.BytesIO(data)), None)
    assert (decoded(source).dtype, source.info.coding.codec) == (np.uint8, "avif")


def test_a_given_codec_counts():
    image = Image.open(io.BytesIO(saved(PHOTO, "JPEG", quality=90)))
    assert source_from_pillow(image, parse_codec("jpeg:quality=20")).info.coding.quality == 20
