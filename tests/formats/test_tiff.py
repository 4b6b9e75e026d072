import io
import struct
from unittest import mock

import numpy as np
import pytest
import tifffile
from PIL import Image

import ppsd_dask as ppsd
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo
from workflows.pictures import saved

JPEG = {"compression": "jpeg", "compressionargs": {"level": 20}}
WAVELET = {"compressionargs": {"level": 32, "reversible": False}, "tile": (96, 96)}


def tiff(image, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, image, **options)
    return stream.getvalue()


@pytest.mark.parametrize("layout", [{"tile": (48, 64)}, {"rowsperstrip": 32}, {"tile": (64, 64), "bigtiff": True}])
def test_tiles_are_restored_across_their_borders_as_one_jpeg_would_be(layout):
    original = photo(144, 176)
    expected = ppsd.restore(saved(original, "JPEG", quality=20), tile=96).image
    np.testing.assert_array_equal(ppsd.restore(tiff(original, **JPEG, **layout), tile=96).image, expected)


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(saved(photo(), "TIFF", compression="jpeg", quality=20), id="shared tables"),
        pytest.param(
            tiff(np.moveaxis(photo(), 2, 0), photometric="rgb", planarconfig="separate", tile=(64, 64), **JPEG),
            id="planar",
        ),
        pytest.param(tiff(photo(), compression="jpeg2000", **WAVELET), id="jpeg 2000"),
        pytest.param(
            tiff(photo(), compression=33005, description="Aperio Image|MPP = 0.25", metadata=None, **WAVELET), id="svs"
        ),
    ],
)
def test_other_layouts_gain(data):
    before = tifffile.imread(io.BytesIO(data))
    before = np.moveaxis(before, 0, 2) if len(before) == 3 else before
    assert psnr(photo(), ppsd.restore(data, tile=96).image) > psnr(photo(), before) + 0.15


def test_tiles_may_be_missing_or_differ_in_quality():
    streams = [saved(grey(64, 64), "JPEG", quality=20), b"", saved(grey(64, 64), "JPEG", quality=60)]
    result = ppsd.restore(tiff(iter(streams), shape=(64, 192), dtype="uint8", tile=(64, 64), compression="jpeg")).image
    assert result[:, 72:120].max() <= 1
    assert 29 < psnr(grey(64, 64), result[:, :64]) < psnr(grey(64, 64), result[:, 128:])


def old_style(jpeg, height, width):
    """A TIFF 6.0 file whose one strip is a whole JPEG, which is also its interchange stream."""
    start = 8 + 2 + 12 * 11 + 4
    tags = {256: width, 257: height, 258: 8, 259: 6, 262: 6, 273: start, 277: 3, 278: height, 279: len(jpeg)}
    tags |= {513: start, 514: len(jpeg)}
    entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    return b"II*\0\x08\0\0\0\x0b\0" + entries + bytes(4) + jpeg


def test_old_style_jpeg_from_its_coefficients_or_else_its_pixels():
    jpeg = saved(photo(), "JPEG", quality=20)
    data, expected = old_style(jpeg, 128, 160), ppsd.restore(jpeg).image
    np.testing.assert_array_equal(ppsd.restore(data).image, expected)
    with mock.patch("ppsd_dask.formats.tiff.page._embedded_jpeg", return_value=None):
        assert psnr(expected, ppsd.restore(data).image) > 45


@pytest.mark.parametrize("mode", ["1", "P", "LA", "CMYK"])
def test_lossless_layouts_pass_through_upright(mode):
    image, stream = Image.fromarray(photo(40, 50)).convert(mode), io.BytesIO()
    image.save(stream, "TIFF", tiffinfo={274: 6})
    expected = np.rot90(image.convert({"1": "L", "P": "RGB"}.get(mode, mode)), -1)
    np.testing.assert_array_equal(ppsd.restore(stream.getvalue()).image, expected)
