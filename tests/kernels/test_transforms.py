from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from ppsd_dask.kernels.block_dct import block_dct, inverse_block_dct
from ppsd_dask.kernels.filters import correlate, enlarge, mixed, shrink
from ppsd_dask.kernels.wavelet import Wavelet


def noise(*shape):
    return np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)


@given(st.integers(1, 5), st.integers(1, 5))
def test_block_dct_is_scipys(rows, columns):
    plane = noise(8 * rows, 8 * columns)
    expected = fft.dctn(plane.reshape(rows, 8, columns, 8).swapaxes(1, 2), axes=(2, 3), norm="ortho")
    np.testing.assert_allclose(block_dct(plane), expected, atol=1e-3)
    np.testing.assert_allclose(inverse_block_dct(expected), plane, atol=1e-3)


@given(st.integers(1, 40), st.integers(1, 40))
def test_correlate_is_scipys(height, width):
    plane, down, across = noise(height, width), np.array([1, 2, 4]) / 7, np.array([1, 0, 3, 2, 1]) / 7
    expected = ndimage.correlate(plane, np.outer(down, across), mode="nearest")
    np.testing.assert_allclose(correlate(plane, down, across), expected, atol=1e-3)


def test_enlarge_weighs_neighbours_as_libjpeg_does():
    assert enlarge(np.float32([[0, 8, 16]]), (1, 2)).tolist() == [[0, 2, 6, 10, 14, 16]]


def test_a_factor_may_be_a_fraction():
    assert shrink(np.float32([[0, 3, 6]]), (1, Fraction(3, 2))).tolist() == [[1, 5]]
    assert enlarge(np.float32([[1, 5]]), (1, Fraction(3, 2))).shape == (1, 3)


@given(st.integers(1, 50), st.integers(1, 50), st.booleans(), st.integers(1, 4), st.integers(0, 20))
def test_wavelet_inverts_at_any_size_origin_and_cut(height, width, reversible, levels, origin):
    wavelet = Wavelet(reversible, levels, (origin, 3), ((height // 2,) if height > 1 else (), ()))
    plane = noise(height, width)
    np.testing.assert_allclose(wavelet.inverse(wavelet.forward(plane)), plane, atol=0.02)


@pytest.mark.parametrize("reversible", [False, True])
def test_a_unit_coefficient_has_unit_energy(reversible):
    for place in ((64, 65), (66, 66), (68, 64)):
        coefficients = np.zeros((128, 128), np.float32)
        coefficients[place] = 1
        assert np.linalg.norm(Wavelet(reversible, 3).inverse(coefficients)) == pytest.approx(1, abs=1e-3)


def test_planes_are_mixed_as_by_a_matrix_and_must_be_of_one_shape():
    planes, matrix, offsets = noise(3, 5, 300), noise(3, 3) / 255, np.array([0, 128, -3])
    expected = np.einsum("ij,jyx->iyx", matrix, planes) + offsets[:, None, None]
    np.testing.assert_allclose(mixed(matrix, list(planes), offsets), expected, atol=1e-3)
    with pytest.raises(ValueError, match="differ in shape"):
        mixed(matrix, [planes[0], planes[1], planes[2, :4]], offsets)
