"""The table of formats, sniffing, and the parts of libraries that the formats reach without a public name."""

import subprocess
import sys

import numpy as np
import pytest

from ppsd_dask.errors import OutputError
from ppsd_dask.formats import SINKS, Limits, is_named_like_an_image, open_source, sniff
from ppsd_dask.formats.layout import lay_out
from ppsd_dask.formats.native import codecs, libjxl
from ppsd_dask.formats.table import FORMATS
from ppsd_dask.geometry import Box
from ppsd_dask.picture.stack import Arrangement
from tests.support import photo
from workflows.pictures import saved


@pytest.mark.parametrize("known", FORMATS, ids=lambda each: each.name)
def test_each_format_has_the_functions_that_its_line_names(known):
    names = [known.reader, known.writer, "decode" * known.is_lossy, "needs_tiff" * known.may_need_tiff]
    assert all(callable(known.function(name)) for name in names if name)
    assert bool(known.stamp_place) == bool(known.writer)


def test_the_names_of_images():
    names = ["a.JPG", "a.ome.tif", "a.svs", "a.gif", "a.j2c", "a.zarr", "a.txt", "png", "a.png/b"]
    assert list(filter(is_named_like_an_image, names)) == names[:5]


def test_one_opening_gives_type_stamp_and_pixels(tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(saved(photo(32, 48), "JPEG"))
    sniffed = sniff(str(path), keeps_content=True)
    path.unlink()
    assert (sniffed.format.name, sniffed.stamp(), sniffed.needs_tiff()) == ("jpeg", None, False)
    assert sniffed.open(Limits()).info.shape == (32, 48)


def test_importing_the_formats_is_light_and_installs_no_hook():
    script = """
import os, sys
register, callers = os.register_at_fork, []
os.register_at_fork = lambda **hooks: callers.append(sys._getframe(1).f_globals["__name__"]) or register(**hooks)
import ppsd_dask.formats
print([name for name in callers if "ppsd" in name], {"numba", "PIL", "tifffile", "zarr"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[] set()"


def test_transparency_is_found_before_any_restoring():
    pixels = np.dstack([photo(32, 48), np.full((32, 48), 255, np.uint8)])
    pixels[30, 40, 3] = 254
    source = open_source(saved(pixels, "PNG"), Limits())
    layout = lay_out(SINKS["jpeg"], "a.jpg", source.info, source.info.samples, Arrangement(4), None)
    layout.check_transparency(source, Box(0, 0, 32, 40))
    with pytest.raises(OutputError, match="transparency"):
        layout.check_transparency(source, Box(8, 8, 32, 48))


def test_imagecodecs_still_exposes_libjxl():
    """Its extension `imagecodecs._jpegxl` is private, so pyproject.toml bounds its version."""
    assert all(hasattr(libjxl._library(), name) for name in ("JxlEncoderSetICCProfile", "JxlGetDefaultCms"))


def test_jpeglib_still_has_its_c_function():
    """`read_jpeg_dct` in `cjpeglib_turbo210` is private, so pyproject.toml bounds jpeglib's version."""
    pytest.importorskip("jpeglib")
    assert codecs.libjpeg_path()
    assert hasattr(codecs._libjpeg(), "read_jpeg_dct")
