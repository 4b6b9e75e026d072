"""Formats that only imageio reads, and deep Netpbm."""

import struct
from pathlib import Path

import numpy as np
import pytest

import ppsd_dask
from ppsd_dask.formats import open_source
from ppsd_dask.geometry import Box
from ppsd_dask.picture.limits import Limits
from tests.support import counts, photo, write
from workflows.pictures import decoded, saved

IMAGE = photo(48, 48)


def psd(image):
    header = struct.pack(">4sH6xHIIHH", b"8BPS", 1, 3, *image.shape[:2], 8, 3)
    return header + bytes(14) + np.moveaxis(image, 2, 0).tobytes()


def pixels_in(data):
    source = open_source(data, Limits())
    return source.decoded(Box.around(source.info.shape)), source.info


@pytest.mark.parametrize("kind", ["TGA", "PCX", "QOI", "SGI", "DDS", "ICO", "PSD"])
def test_pixels_are_read_exactly_and_a_cut_file_is_refused(kind):
    data = psd(IMAGE) if kind == "PSD" else saved(IMAGE, kind)
    pixels, info = pixels_in(data)
    np.testing.assert_array_equal(pixels, IMAGE)
    assert info.format == kind
    assert ("3 further sizes" in info.left_out) == (kind == "ICO")
    with pytest.raises(ppsd_dask.InputError, match="cut off"):
        pixels_in(data[: len(data) // 2])


def test_a_named_file_is_restored_and_a_search_skips_it(ppsd):
    shown = decoded(saved(photo(), "JPEG", quality=20))
    write({"in/a.tga": saved(shown, "TGA"), "in/b.png": saved(shown, "PNG")})
    assert counts(ppsd("restore", "in", "-o", "out", "--json", "--effort", "low")) == {"restored": 1, "skipped": 1}
    assert counts(ppsd("restore", "in/a.tga", "-o", "a.png", "--json", "--effort", "low")) == {"restored": 1}
    np.testing.assert_array_equal(decoded(Path("a.png").read_bytes()), decoded(Path("out/b.png").read_bytes()))


def test_sizes_are_refused_from_the_header():
    data = bytearray(saved(IMAGE, "QOI"))
    struct.pack_into(">II", data, 4, 65000, 65000)
    with pytest.raises(ppsd_dask.InputError, match="65000x65000 is over --max-pixels"):
        pixels_in(bytes(data))
    with pytest.raises(ppsd_dask.InputError, match="it is over --max-pixels 1000"):
        open_source(saved(IMAGE, "ICO"), Limits(1000))


def test_postscript_is_never_run():
    with pytest.raises(ppsd_dask.InputError, match="not an image"):
        pixels_in(saved(IMAGE, "EPS"))


@pytest.mark.parametrize(("magic", "channels", "white", "factor"), [(b"P6", 3, 65535, 1), (b"P5", 1, 1023, 64)])
def test_deep_netpbm_keeps_its_values(magic, channels, white, factor):
    values = np.random.default_rng(0).integers(0, white + 1, (20, 30, channels))
    pixels, info = pixels_in(magic + b"\n# a comment\n30 20\n%d\n" % white + values.astype(">u2").tobytes())
    np.testing.assert_array_equal(pixels, values * factor)
    assert info.samples.unshifted.peak == white
