import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ppsd_dask.solver.interval import Spread, move_into_cells, truncated_means


@settings(max_examples=200)
@given(st.floats(-500, 500), st.floats(0.5, 100), st.floats(0.02, 6))
def test_the_cell_mean_is_scipys_truncated_normal(offset, half, relative_width):
    width = relative_width * half
    expected = stats.truncnorm.mean((-half - offset) / width, (half - offset) / width, offset, width)
    found = truncated_means(*np.float32([[offset], [half], [width]]))[0]
    assert abs(found - expected) < 0.02 * half


def test_estimates_end_inside_their_cells():
    random, steps = np.random.default_rng(0), np.arange(1, 65, dtype=np.float32).reshape(8, 8)
    centres = (random.integers(-3, 4, (2, 3, 8, 8)) * steps).astype(np.float32)
    spectrum = random.normal(0, 300, centres.shape).astype(np.float32)
    sides = np.sign(spectrum - centres)
    move_into_cells(spectrum, centres, steps, Spread(0.2 * steps, np.ones((2, 3))))
    assert np.all(np.abs(spectrum - centres) <= steps / 2 + 1e-4)
    np.testing.assert_array_equal(np.sign(spectrum - centres), sides)
