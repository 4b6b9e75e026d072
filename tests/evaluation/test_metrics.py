import numpy as np
import pytest
from skimage.metrics import structural_similarity

from ppsd_dask.evaluation.metrics import psnr, psnr_b, ssim
from tests.support import photo
from workflows.pictures import decoded, saved


def test_psnr_of_a_known_error():
    assert psnr(np.uint8([[0, 10]]), np.uint8([[10, 0]])) == pytest.approx(28.1308)
    assert psnr(photo(), photo()) == np.inf


def test_ssim_is_scikit_images():
    image = decoded(saved(photo(), "JPEG", quality=10))
    expected = structural_similarity(photo(), image, channel_axis=2, gaussian_weights=True, use_sample_covariance=False)
    assert ssim(photo(), image) == pytest.approx(expected)


def test_psnr_b_counts_steps_on_the_grid_alone():
    on_grid, off_grid = np.zeros((2, 16, 16))
    on_grid[:, 8:], off_grid[:, 5:] = 4, 4
    # Half of the 32 pairs on the grid differ by 4, and the weight is log 8 / log 16.
    assert psnr_b(on_grid, on_grid) == pytest.approx(10 * np.log10(255**2 / (0.75 * 8)))
    assert psnr_b(off_grid, off_grid) == np.inf
