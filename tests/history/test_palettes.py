import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ppsd_dask
from ppsd_dask.evaluation.chain import as_shown
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo
from workflows.chains import with_palette
from workflows.pictures import decoded, drawing, saved, text


@pytest.mark.parametrize(
    ("quality", "kind", "colours", "is_dithered", "crop"),
    [(25, "PNG", 256, False, 0), (25, "GIF", 256, True, 3), (50, "GIF", 256, False, 5), (15, "PNG", 64, True, 10)],
)
def test_a_jpeg_under_a_palette_gains(quality, kind, colours, is_dithered, crop):
    original = photo(176, 176)
    image = decoded(saved(original, "JPEG", quality=quality))[crop:, crop:]
    data, truth = with_palette(image, kind, colours, is_dithered=is_dithered), original[crop:, crop:]
    result = ppsd_dask.restore(data)
    assert result.info.coding["quality"] == pytest.approx(quality, abs=2)
    assert psnr(truth, result.image) > psnr(truth, as_shown(data)) + 1


def test_labels_art_and_clean_photos_in_a_palette_stay():
    random = np.random.default_rng(0)
    classes = gaussian_filter(random.normal(size=(20, 192, 192)), (0, 6, 6)).argmax(axis=0)
    labels = random.integers(256, size=(20, 3), dtype=np.uint8)[classes]
    art = [photo(192 // side, 192 // side).repeat(side, 0).repeat(side, 1) for side in (2, 4, 8)]
    files = [with_palette(each) for each in (labels, drawing(1), drawing(2, smooth=True), photo(), *art)]
    files += [with_palette(photo(), "GIF", is_dithered=True), with_palette(grey(), colours=16)]
    for data in files:
        assert "past" not in ppsd_dask.inspect(data)["coding"]


def test_text_beside_or_over_a_jpeg_in_a_palette_is_not_blurred():
    jpeg = decoded(saved(photo(192, 224), "JPEG", quality=20))
    page, captioned = np.hstack([jpeg, text(12)[:192, :96]]), jpeg.copy()
    captioned[80:112, 32:160] = text(14)[:32, :128]
    for image, letters in ((page, np.s_[:, 232:]), (captioned, np.s_[80:112, 32:160])):
        data = with_palette(image)
        assert np.abs(ppsd_dask.restore(data).image[letters] - as_shown(data)[letters].astype(int)).mean() < 1
