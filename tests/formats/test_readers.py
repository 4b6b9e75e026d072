import io

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageOps

import ppsd_dask as ppsd
from ppsd_dask.codecs import parse_codec
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, needs_data, photo
from workflows.benchmarks.quality import gain
from workflows.data import DATA
from workflows.pictures import decoded, saved


@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("files/*/*.*")), ids=lambda path: path.name)
@pytest.mark.slow
def test_real_files_look_as_their_decoder_shows_them(path):
    if why := {"ultrahdr.jpg": "cut off", "p0_06.j2k": "components differ"}.get(path.name):
        with pytest.raises(ppsd.InputError, match=why):
            ppsd.restore(path)
        return
    if path.name == "p0_03.j2k":  # Its numbers are signed.
        np.testing.assert_array_equal(ppsd.restore(path).image, imagecodecs.imread(path), strict=True)
        return
    pillow_heif.register_heif_opener()
    shown = (
        imagecodecs.imread(path) << 4
        if path.name == "monkey12.jpg"
        else np.asarray(ImageOps.exif_transpose(Image.open(path)))
    )
    result = ppsd.restore(path, effort="low").image
    assert result.shape == shown.shape
    assert psnr(*(each[::3, ::3] / 257 ** (each.itemsize - 1) for each in (shown, result))) > 27


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("JPEG2000", {}),
        ("WEBP", {"lossless": True}),
        ("AVIF", {"quality": 100}),
        ("HEIF", {"quality": -1}),
        ("PNG", {}),
    ],
)
def test_lossless_files_pass_through(kind, options):
    data = saved(photo(), kind, **options)
    result = ppsd.restore(data)
    np.testing.assert_array_equal(result.image, decoded(data))
    assert "left unchanged" in result.info.messages[0]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("JPEG2000", {"quality_layers": [20]}),
        ("WEBP", {"quality": 30}),
        ("AVIF", {"quality": 30}),
        ("HEIF", {"quality": 30}),
    ],
)
def test_alpha_survives(kind, options):
    data = saved(np.dstack([photo(), grey() // 2 + 100]), kind, **options)
    result = ppsd.restore(data, effort="low").image
    np.testing.assert_array_equal(result[..., 3], decoded(data)[..., 3])
    assert 30 < psnr(decoded(data), result) < 70


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
@pytest.mark.parametrize("orientation", [2, 5, 6, 7])
def test_rotation_and_mirroring_boxes(kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    data = saved(photo(66, 100), kind, quality=30, exif=exif.tobytes())
    result = ppsd.restore(data, effort="low")
    assert result.info.orientation == orientation
    assert psnr(np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(data)))), result.image) > 33


def deep_heif(image):
    stream = io.BytesIO()
    pillow_heif.from_bytes("RGB;16", image.shape[1::-1], image.tobytes()).save(stream, quality=30)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("encode", "decode"),
    [
        (deep_heif, lambda data: np.asarray(pillow_heif.open_heif(data, convert_hdr_to_8bit=False))),
        (
            lambda image: imagecodecs.avif_encode(image >> 6, 35, bitspersample=10),
            lambda data: imagecodecs.avif_decode(data) << 6,
        ),
        (
            lambda image: imagecodecs.jpeg2k_encode(image >> 4, 32, bitspersample=12),
            lambda data: imagecodecs.jpeg2k_decode(data) << 4,
        ),
        (lambda image: imagecodecs.jpeg2k_encode(image, 32), imagecodecs.jpeg2k_decode),
    ],
    ids=["heif 10", "avif 10", "jp2 12", "jp2 16"],
)
def test_deep_files_stay_deep_and_gain(encode, decode):
    data = encode(photo().astype(np.uint16) * 257)
    result = ppsd.restore(data).image
    assert len(np.unique(result)) > 1000
    assert psnr(photo(), result / 257) > psnr(photo(), decode(data) / 257) + 0.05


def test_the_operating_point_comes_from_the_file():
    assert ppsd.inspect(parse_codec("hevc:qp=37").encode(photo()))["coding"]["qp"] == 37
    assert ppsd.inspect(saved(photo(), "AVIF", quality=40))["coding"]["quality"] == pytest.approx(40, abs=8)
    for quality in (10, 50, 85):
        assert ppsd.inspect(saved(photo(), "WEBP", quality=quality))["coding"]["quality"] == pytest.approx(
            quality, abs=12
        )
    assert ppsd.inspect(parse_codec("jpeg2000:bpp=0.5").encode(grey()))["coding"]["bpp"] == pytest.approx(0.5, abs=0.03)


def test_raw_hevc():
    codec = parse_codec("hevc:qp=37")
    assert psnr(grey(), ppsd.restore(codec.encode(grey())).image) > psnr(grey(), codec(np.float32([grey()]))[0]) + 0.1
    assert psnr(photo(), ppsd.restore(codec.encode(photo())).image) > 29


@pytest.mark.parametrize(
    ("kind", "options"), [("JPEG2000", {"quality_layers": [30], "irreversible": True}), ("WEBP", {"quality": 30})]
)
def test_tiling_keeps_the_operating_point(kind, options):
    original = grey(256, 320)
    data = saved(original, kind, **options)
    assert gain(original, data, tile=128) == pytest.approx(gain(original, data), abs=0.03)
