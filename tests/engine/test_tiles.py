import numpy as np
import pytest

import ppsd_dask as ppsd
from ppsd_dask.evaluation.metrics import psnr
from tests.support import photo
from workflows.pictures import saved


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "quality"), [("JPEG", 15), ("WEBP", 30), ("HEIF", 30)])
def test_the_result_is_the_same_on_any_workers(client, kind, quality):
    data = saved(photo(150, 200), kind, quality=quality)
    one, *others = (
        ppsd.restore(data, tile=128, **where) for where in ({"workers": 1}, {"workers": 3}, {"client": client})
    )
    for other in others:
        np.testing.assert_array_equal(other.image, one.image)
        assert other.history == one.history


@pytest.mark.parametrize("effort", ["low", "medium", "high"])
@pytest.mark.parametrize("tile", [100, 128])
def test_tiled_equals_whole_without_seams(effort, tile):
    original = photo(250, 270)
    data = saved(original, "JPEG", quality=10)
    whole, tiled = (ppsd.restore(data, effort=effort, tile=side).image.astype(int) for side in (1024, tile))
    assert psnr(original, tiled) == pytest.approx(psnr(original, whole), abs=0.02)
    steps = [np.abs(each[:, tile] - each[:, tile - 1]).mean() for each in (whole, tiled)]
    assert steps[1] < steps[0] + 0.15
