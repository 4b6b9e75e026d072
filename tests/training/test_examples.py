import numpy as np
import pytest

from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo
from workflows.training.coded import from_a_camera


@pytest.mark.parametrize("picture", [grey(), photo()], ids=["grey", "colour"])
@pytest.mark.parametrize("seed", range(4))
def test_a_camera_original_is_the_same_picture_slightly_damaged(picture, seed):
    original = from_a_camera(np.random.default_rng(seed), picture)
    assert original.shape == picture.shape
    assert 32 < psnr(picture, original) < 55
