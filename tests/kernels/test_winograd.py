import numpy as np
import pytest

from ppsd_dask.kernels import winograd


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize("pattern", [np.ones(6), [1, 0, -1, 0, 1, 0], [0, -1, -1, 1, 1, 0]], ids=str)
def test_whole_numbers_do_not_overflow_where_every_product_adds_up(pattern, size):
    """The patterns are those that Winograd's transform enlarges most."""
    plane = np.zeros((12, 12))
    plane[3:9, 3:9] = size * np.outer(pattern, pattern)
    source, out = np.float32(np.tile(plane[None, ..., None], 48)), np.zeros((1, 12, 12, 16), np.float32)
    filters, biases = winograd.transform_weights(np.ones((16, 48, 3, 3))), np.zeros((1, 16), np.float32)
    tiles = np.full((1, 3, 3), winograd.COMPUTE, np.uint8)
    winograd.convolve(source, *filters, biases, winograd.PLAIN, out, out, tiles, 0, 12, winograd.new_scratch(48))
    expected = 48 * sum(np.roll(plane, (y, x), (0, 1)) for y in (-1, 0, 1) for x in (-1, 0, 1))
    np.testing.assert_allclose(out[0, ..., 5], expected, atol=0.01 * 48 * 9 * size)
