import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

import ppsd_dask as ppsd
from ppsd_dask.denoisers import resolve
from ppsd_dask.denoisers.native import (
    FULL_WORK,
    LIGHT_WORK,
    NO_WORK,
    OFFSET_MASK,
    STRIP,
    Search,
    Work,
    filter_groups,
    find_matches,
)
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo


def with_noise(image, sigma=25):
    return image + np.random.default_rng(0).normal(0, sigma, image.shape).astype(np.float32)


@given(st.integers(1, 30), st.integers(1, 70), st.integers(2, 6), st.booleans(), st.integers(0, 99))
def test_matches_are_those_of_a_brute_force_search(height, width, radius, is_sparse, seed):
    image, search = with_noise(grey(height, width)), Search(radius, ((1, 2),))
    work = Work(np.random.default_rng(seed).integers(3, size=(4, 9)), is_sparse) if seed else None
    matches, padded = find_matches(image, search, work), search.pad(image)
    is_compared = np.indices((8, 8)).sum(axis=0) % 2 == 0 if work and is_sparse else np.ones((8, 8), bool)
    blocks = sliding_window_view(padded, (8, 8))
    for row, column in np.argwhere(matches.tries):
        y, x = (matches.corners[row] + (0, 4 * column) + search.offsets[: int(matches.tries[row, column])]).T
        distances = np.square(blocks[y, x] - blocks[y[0], x[0]])[:, is_compared].sum(axis=1)
        found = matches.keys[row, column // STRIP, :, column % STRIP] & OFFSET_MASK
        np.testing.assert_allclose(distances[found], np.sort(distances)[:16], rtol=1e-3)


@pytest.mark.parametrize(("is_sparse", "others"), [(False, 37), (True, 0)])
def test_a_block_gets_its_references(is_sparse, others):
    work = Work(np.array([[FULL_WORK, LIGHT_WORK, NO_WORK]]), is_sparse)
    tries = find_matches(np.zeros((8, 24)), Search(3), work).tries
    assert tries[:2, :6].tolist() == [[37, others, 21, 0, 0, 0], [others, 37, 0, 0, 0, 0]]


@given(st.integers(1, 45), st.integers(1, 45), st.booleans())
def test_a_filter_that_shrinks_nothing_returns_its_input(height, width, wavelet):
    image = with_noise(grey(height, width))
    np.testing.assert_allclose(
        filter_groups(image, find_matches(image, Search(4)), 0, wavelet=wavelet), image, atol=0.01
    )


def test_native_is_close_to_the_package():
    pytest.importorskip("bm3d")
    clean = grey(112, 112)
    ours, theirs = (psnr(clean, resolve(name)(with_noise(clean), 25)) for name in ("native", "bm3d"))
    assert ours > max(theirs - 0.1, 28)


def test_sigma_is_in_the_images_own_units():
    noisy = with_noise(grey())
    assert psnr(ppsd.denoise(noisy, 25), 255 * ppsd.denoise(noisy / 255, 25 / 255)) > 55


def test_colour_and_integers_keep_their_shape_and_type():
    noisy = np.clip(with_noise(photo()), 0, 255).astype(np.uint8)
    result = ppsd.denoise(noisy, 25)
    assert result.dtype == np.uint8
    assert psnr(photo(), result) > psnr(photo(), noisy) + 8


@pytest.mark.parametrize(("image", "sigma"), [(np.full((9, 9), np.nan), 1), (np.ones((9, 9)), -1), (np.ones(9), 1)])
def test_bad_arguments_are_refused(image, sigma):
    with pytest.raises(ValueError, match=r"finite|shape"):
        ppsd.denoise(image, sigma)
