"""Deep data is worked in the range that it uses, and no value is lost on the way."""

import io

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import ppsd_dask as ppsd
from ppsd_dask.formats import open_source
from ppsd_dask.formats.decoded import array_info, usual_peak
from ppsd_dask.geometry import Box
from ppsd_dask.picture.limits import Limits
from ppsd_dask.picture.pasts import StoredCoding
from ppsd_dask.picture.pixels import PixelSource, with_used_range
from ppsd_dask.picture.samples import Range
from tests.support import grey, photo

QUICK = {"method": "classic", "effort": "low"}


def gain(data, truth, **options):
    """In dB, over the decoded picture."""
    source = open_source(data, Limits())
    before = source.decoded(Box.around(truth.shape)).reshape(truth.shape) >> source.info.samples.shift
    after = ppsd.restore(data, depth="native", assume_quality="none", **QUICK | options).image
    return 10 * np.log10(np.mean((before - truth.astype(float)) ** 2) / np.mean((after - truth.astype(float)) ** 2))


def as_tiff(pixels, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, pixels, **options)
    return stream.getvalue()


def narrow(picture, factor=4):
    return picture.astype(np.uint16) * factor + 1000


def wavelet(pixels, bits, level):
    return imagecodecs.jpeg2k_encode(pixels, level, bitspersample=bits, reversible=False)


def wavelet_tiles(pixels, level):
    options = {"level": level, "reversible": False}
    return as_tiff(pixels, tile=(64, 64), compression="jpeg2000", compressionargs=options)


def jpeg_tiles(pixels, bits, level):
    return as_tiff(pixels, tile=(64, 64), compression="jpeg", compressionargs={"level": level}, bitspersample=bits)


def avif(pixels, bits, level):
    return imagecodecs.avif_encode(pixels, level, speed=9, bitspersample=bits)


PAIRS = {  # the same picture at about the same step: in 8 bits, and in a corner of a deep range
    "jpeg2000": lambda a: (wavelet(a, 8, 31), wavelet(narrow(a), 16, 67), narrow(a)),
    "jpeg2000 tiles": lambda a: (wavelet_tiles(a, 31), wavelet_tiles(narrow(a), 67), narrow(a)),
    "jpeg": lambda a: (
        imagecodecs.jpeg8_encode(a, 20),
        imagecodecs.jpeg8_encode(narrow(a, 1), 20, bitspersample=12),
        narrow(a, 1),
    ),
    "jpeg tiles": lambda a: (jpeg_tiles(a, 8, 20), jpeg_tiles(narrow(a, 1), 12, 20), narrow(a, 1)),
    "avif": lambda a: (avif(a, 8, 30), avif(narrow(a), 12, 62), narrow(a)),
}


@pytest.mark.parametrize("kind", PAIRS)
def test_a_narrow_range_gains_as_8_bits_do(kind):
    picture = photo() if kind == "avif" else grey()
    plain, deep, truth = PAIRS[kind](picture)
    wanted = gain(plain, picture)
    assert wanted > 0.1
    assert gain(deep, truth) > 0.7 * wanted


def test_12_bit_jpeg_keeps_its_level_and_its_colours():
    truth = photo().astype(np.uint16) * 16
    data = imagecodecs.jpeg8_encode(truth, 1, bitspersample=12)
    found = ppsd.restore(data, depth="native", **QUICK).image
    assert np.abs(found.mean(axis=(0, 1)) - truth.mean(axis=(0, 1))).max() < 5
    assert gain(data, truth) > 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_elevation_model_is_left_bit_for_bit(seed):
    noise = np.random.default_rng(seed).standard_normal((3, 256, 256))
    terrain = sum(size**1.7 * ndimage.gaussian_filter(each, size) for each, size in zip(noise, (1, 4, 16), strict=True))
    heights = np.rint(200 + 220 * (terrain - terrain.min()) / np.ptp(terrain)).astype(np.uint16)
    assert np.array_equal(ppsd.restore(as_tiff(heights)).image, heights)


@pytest.mark.parametrize("factor", [1, 4, 257])
def test_a_jpeg_past_shows_in_16_bits(factor):
    decoded = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(grey() // 3, 20))
    assert open_source(data := as_tiff(decoded.astype(np.uint16) * factor), Limits()).info.unchanged
    assert ppsd.inspect(data, method="classic")["coding"]["quality"] == 20


def test_values_beyond_the_range_stay_whatever_the_tiles():
    pixels = narrow(grey())
    pixels[5, 5], pixels[90:, 120:] = 60000, 0
    whole, tiled = (ppsd.restore(pixels, assume_quality=20, tile=side, **QUICK).image for side in (1024, 64))
    for found in (whole, tiled):
        assert found[5, 5] == 60000
        assert not found[90:, 120:].any()
        assert 0 < np.abs(found - pixels.astype(int))[20:80].mean() < 40


def test_nodata_and_masked_pixels_do_not_widen_the_range():
    pixels = narrow(grey())
    pixels[:20], pixels[20:22] = 50000, 60000
    marked = as_tiff(pixels, extratags=[(42113, "s", 0, "50000", True)])
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream) as writer:
        writer.write(pixels)
        writer.write(pixels < 50000, photometric="mask", subfiletype=4)
    for data in (marked, stream.getvalue()):
        assert 1900 < open_source(data, Limits()).info.range.high < 2300


def test_a_given_codec_keeps_the_scale_and_loses_no_negative_value():
    data = imagecodecs.jpeg8_encode(grey() // 3, 20)
    decoded = np.asarray(Image.open(io.BytesIO(data)))
    wanted = ppsd.restore(decoded, codec="jpeg:quality=20", **QUICK).image
    deep = ppsd.restore(decoded.astype(np.uint16) * 257, codec="jpeg:quality=20", **QUICK).image
    assert np.abs(deep / 257 - wanted).max() < 0.51
    signed = decoded.astype(np.int16)
    signed[:8, :8] = -999
    found = ppsd.restore(signed, codec="jpeg:quality=20", data_range=255, **QUICK).image
    assert (found[:8, :8] == -999).all()
    assert np.abs(found - wanted)[48:, 48:].max() <= 1


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    dtype=st.sampled_from(["u2", "u4", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]),
    middle=st.floats(-1, 1),
    spread=st.sampled_from([0, 1e-4, 1e-2, 1]),
)
def test_the_way_to_the_working_scale_and_back_loses_nothing(dtype, middle, spread):
    dtype = np.dtype(dtype)
    largest = min(np.iinfo(dtype).max, 1e6) if dtype.kind != "f" else 1e4
    values = largest * (middle + spread * np.random.default_rng(0).standard_t(2, (24, 24)))
    pixels = np.clip(values, 0 if dtype.kind == "u" else -largest, largest).astype(dtype)
    info = with_used_range(array_info(pixels.shape, dtype, usual_peak(dtype, float(pixels.max()))), pixels)
    whole, back = Box.around(pixels.shape), np.empty((24, 24, 1), dtype)
    patch = PixelSource(info, pixels, StoredCoding()).loader(whole)()
    patch.store([patch.planes[0].decode()], whole, info.samples, back)
    level = (info.range or Range(0, info.samples.peak)).level
    assert np.abs(back[..., 0].astype(float) - pixels).max() <= 1e-4 * level
