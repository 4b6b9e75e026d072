import io
import subprocess
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import imagecodecs
import jpeglib
import numpy as np
import pytest
from PIL import Image, ImageOps

import ppsd_dask as ppsd
from ppsd_dask.codecs.jpeg_model import quantise, standard_tables
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.kernels.filters import shrink
from ppsd_dask.picture.colour import YCBCR
from tests.support import photo, program
from workflows.benchmarks.quality import gain
from workflows.pictures import decoded, saved


def cjpeg(image, flags):
    command = [program("cjpeg"), "-quality", "20", *flags.split()]
    return subprocess.run(command, input=saved(image, "PPM"), capture_output=True, check=True).stdout


@pytest.mark.parametrize(
    "flags",
    [
        "-progressive",
        "-arithmetic",
        "-rgb",
        "-restart 1",
        "-quality 3",
        *(f"-sample {each}" for each in ("1x1", "2x1", "1x2", "4x1", "3x2", "2x2,2x1,1x2", "1x1,2x2,1x1")),
    ],
)
def test_every_kind_of_stream_gains(flags):
    original = photo(75, 101)
    data = cjpeg(original, flags)
    assert psnr(original, ppsd.restore(data).image) > psnr(original, imagecodecs.jpeg8_decode(data)) + 0.2


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (7, 2), (17, 33)])
def test_tiny_pictures(shape):
    data = saved(photo(*shape), "JPEG", quality=60)
    assert psnr(decoded(data), ppsd.restore(data).image) > 30


def test_sampling_factors_that_do_not_divide_each_other(tmp_path):
    luma, *chroma = YCBCR.split(list(np.float32(np.moveaxis(photo(96, 96), 2, 0))))
    tables = standard_tables(30)
    chroma = [quantise(shrink(each, (1, Fraction(3, 2))), tables[1]) for each in chroma]
    file = jpeglib.from_dct(quantise(luma, tables[0]), *chroma, qt=tables.astype(np.uint16))
    file.samp_factor = np.array([[1, 3], [1, 2], [1, 2]])
    file.write_dct(str(tmp_path / "a.jpg"))
    assert psnr(photo(96, 96), ppsd.restore(tmp_path / "a.jpg", tile=40).image) > 31


def test_twelve_bits():
    original = photo().astype(np.uint16) << 4
    data = imagecodecs.jpeg8_encode(original, 10, bitspersample=12)
    result = ppsd.restore(data).image
    assert result.dtype == np.uint16
    assert psnr(photo(), result / 256) > psnr(photo(), imagecodecs.jpeg8_decode(data) / 16) + 0.2


@pytest.mark.parametrize("stored_as", ["CMYK", "YCCK"])
def test_four_inks(stored_as):
    inks = np.dstack([255 - photo(), photo()[..., 1] // 3])
    data = imagecodecs.jpeg8_encode(255 - inks, 20, colorspace="CMYK", outcolorspace=stored_as)
    assert gain(inks, data) > 0.5


@pytest.mark.parametrize("orientation", range(1, 9))
def test_results_are_upright(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    data = saved(photo(70, 99), "JPEG", quality=70, exif=exif)
    assert (
        psnr(np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(data)))), ppsd.restore(data, tile=64).image) > 35
    )


def test_markers_and_trailing_bytes_change_nothing():
    data = saved(photo(), "JPEG", quality=20)
    expected = ppsd.restore(data).image
    for variant in (data + b"\0junk\xff", data[:-2], data[:2] + b"\xff\xfe\0\3x" * 200 + data[2:]):
        np.testing.assert_array_equal(ppsd.restore(variant).image, expected)


def test_further_pictures_are_named_as_left_out():
    data = saved(photo(), "MPO", save_all=True, append_images=[Image.new("RGB", (9, 9))])
    result = ppsd.restore(data)
    assert result.image.shape == photo().shape
    assert "left out" in result.info.messages[0]


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("ending", [b"", b"\xff\xd9"])
def test_a_cut_in_the_scan_is_refused(progressive, ending):
    data = saved(photo(), "JPEG", progressive=progressive)
    with pytest.raises(ppsd.InputError, match="cut off"):
        ppsd.restore(data[:-300] + ending)


def test_threads_can_read_at_once():
    files = [saved(photo(32, 32), "JPEG", quality=5 + each) for each in range(24)]
    with ThreadPoolExecutor(4) as pool:
        for data, result in zip(files, pool.map(ppsd.restore, files), strict=True):
            np.testing.assert_array_equal(result.image, ppsd.restore(data).image)
