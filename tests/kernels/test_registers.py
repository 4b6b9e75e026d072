"""A CPU has registers of one width. The kernels are compiled for the other too, and must give the same results."""

import os
import subprocess
import sys

import numpy as np
import pytest

from ppsd_dask.kernels.jit import cache_folder
from ppsd_dask.kernels.simd import HALF, LANES, REGISTER

SCRIPT = """
import sys, numba, numpy
from unittest import mock
with mock.patch("llvmlite.binding.get_host_cpu_features", return_value={"avx512f": sys.argv[1] == "16"}):
    from ppsd_dask.kernels.simd import REGISTER
assert REGISTER == int(sys.argv[1])
from ppsd_dask.codecs.jpeg_model import JpegModel
from ppsd_dask.denoisers.native import Search, filter_groups, find_matches
from ppsd_dask.kernels import block_dct, layers
random = numpy.random.default_rng(0)
image, ring = (random.uniform(0, 255, shape).astype("f4") for shape in ((24, 40), (1, 4, 8, 32)))
out, tiles = numpy.zeros((4, 4, 8), "f4"), numpy.full((1, 1, 2), layers.COMPUTE, "u1")
layers.convolve_thin(ring, layers.arrange_thin_weights(random.normal(0, 0.1, (4, 32, 3, 3))), tiles, 0, out)
filtered = filter_groups(image, find_matches(image, Search(4)), 50, pilot=image)
coded = JpegModel(numpy.arange(1, 65).reshape(8, 8))(image[None])
numpy.savez(sys.argv[1], out, filtered, coded, block_dct.inverse_block_dct(block_dct.block_dct(image) / 2))
"""


@pytest.mark.slow
def test_both_widths_give_the_same(tmp_path):
    for width in (HALF, LANES):
        cache = {} if width == REGISTER else {"PPSD_CACHE_DIR": str(cache_folder() / "other-width")}
        subprocess.run([sys.executable, "-c", SCRIPT, str(width)], cwd=tmp_path, env=os.environ | cache, check=True)
    narrow, wide = (np.load(tmp_path / f"{width}.npz") for width in (HALF, LANES))
    for name in narrow:
        assert narrow[name].std() > 10
        np.testing.assert_allclose(narrow[name], wide[name], atol=0.01)
