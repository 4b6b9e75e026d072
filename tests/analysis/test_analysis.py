import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask import analysis
from ppsd_dask.codecs.pairs import ROTATION

MIDPOINTS = (np.arange(200_000) + 0.5) / 100_000 - 1


def integrated(quantiser, x0, delta):
    x = x0 + delta * MIDPOINTS
    slope, offset = np.polyfit(x, quantiser(x), 1)
    return slope, offset, np.mean((quantiser(x) - slope * x - offset) ** 2)


@given(st.floats(-3, 3), st.floats(0.1, 6), st.floats(0.3, 3))
def test_closed_forms_equal_numerical_integration(x0, delta, step):
    assert analysis.two_level(x0, delta) == pytest.approx(integrated(lambda x: np.sign(x) / 2, x0, delta), abs=2e-3)
    expected = integrated(lambda x: (np.floor(x / step) + 0.5) * step, x0, delta)
    assert analysis.uniform(x0, delta, step) == pytest.approx(expected, abs=2e-3)


def test_the_papers_worst_cases():
    delta = np.linspace(0.01, 4, 4000)
    errors = analysis.two_level(1, delta).mse
    assert (errors.max(), delta[errors.argmax()]) == pytest.approx((1 / 12, 3**0.5), abs=1e-3)
    errors = analysis.uniform(0.5, delta).mse
    assert errors.max() == pytest.approx(0.106, abs=1e-3)
    assert delta[errors.argmax()] == pytest.approx(0.67, abs=0.01)


def test_transform_coding_equals_a_fit_over_the_rotated_square():
    x0, side = np.array([0.9, -0.4]), MIDPOINTS[100::200]
    x = x0 + 0.8 * np.dstack(np.meshgrid(side, side)).reshape(-1, 2) @ ROTATION.T
    fit, errors, *_ = np.linalg.lstsq(np.c_[x, np.ones(len(x))], (np.floor(x @ ROTATION) + 0.5) @ ROTATION.T)
    found = analysis.transform_coder(x0, 0.8, ROTATION)
    np.testing.assert_allclose(np.c_[found.matrix, found.offset], fit.T, atol=5e-3)
    assert found.mse == pytest.approx(errors.sum() / len(x), abs=2e-3)


def test_the_linearised_coder_is_a_low_pass_filter():
    steps = 2 ** (np.arange(1, 33) / 4)
    assert not analysis.filter_response(steps, 0.5).any()
    gains = analysis.filter_response(steps, 50)
    np.testing.assert_allclose(gains[:8], 1, atol=0.01)
    assert not gains[steps >= 100].any()
