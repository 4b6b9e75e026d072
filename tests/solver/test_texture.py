import numpy as np
import pytest
from scipy import ndimage
from skimage import data as samples

import ppsd_dask as ppsd
from ppsd_dask.codecs.jpeg_model import spectrum_of, standard_tables
from ppsd_dask.evaluation.metrics import psnr
from workflows.pictures import colour_photos, decoded, drawing, saved, text

FUR = colour_photos()["chelsea"][120:248, 60:220]


def finest_detail(image):
    return np.abs(image - ndimage.gaussian_filter(image.astype(float), (1, 1, 0))).mean()


@pytest.mark.parametrize(("kind", "method"), [("JPEG", "auto"), ("JPEG", "classic"), ("WEBP", "auto")])
def test_fur_gets_fine_detail_back_for_little_error(kind, method):
    data = saved(FUR, kind, quality=20)
    smooth, half, full = (ppsd.restore(data, method=method, texture=each).image for each in (0, 0.5, 1))
    assert finest_detail(smooth) < finest_detail(half) < finest_detail(full) < finest_detail(FUR)
    assert finest_detail(full) > 1.15 * finest_detail(smooth)
    assert psnr(FUR, full) > psnr(FUR, smooth) - 0.6


def test_a_textured_jpeg_still_lies_in_its_cells():
    original = samples.grass()[:96, :96] // 2 + 64  # far from black and white, which clip
    data, steps = saved(original, "JPEG", quality=80), standard_tables(80)[0]
    textured = ppsd.restore(data, texture=2, depth=16).image / np.float32(257)
    stored = np.rint(spectrum_of(decoded(data).astype(np.float32)) / steps)
    assert np.abs(spectrum_of(textured) / steps - stored).max() < 0.501


def test_tiles_make_the_same_texture():
    data = saved(FUR, "JPEG", quality=20)
    smooth, whole, tiled = (
        ppsd.restore(data, depth=16, **each).image / 257 for each in ({}, {"texture": 1}, {"texture": 1, "tile": 48})
    )
    assert np.abs(whole - tiled).mean() < 0.03 * np.abs(whole - smooth).mean()


@pytest.mark.parametrize("original", [text(14)[:128, :160], drawing(2, 160, smooth=True)], ids=["text", "drawing"])
def test_text_and_drawings_gain_no_grain(original):
    data = saved(original, "JPEG", quality=30)
    smooth, textured = (ppsd.restore(data, texture=each).image for each in (0, 1))
    is_flat = ndimage.morphological_gradient(original, (5, 5, 1)).max(axis=2) == 0
    assert np.abs(textured - smooth.astype(int))[is_flat].mean() < 0.25


def test_a_blank_area_stays_as_it_is():
    page = np.full((128, 192, 3), 200, np.uint8)
    page[:, :64] = FUR[:, :64]
    data = saved(page, "JPEG", quality=30)
    np.testing.assert_array_equal(ppsd.restore(data, texture=1).image[:, 112:], decoded(data)[:, 112:])
