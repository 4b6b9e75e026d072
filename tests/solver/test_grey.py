"""What a file shows as grey gains no colour."""

import numpy as np
import pytest

import ppsd_dask as ppsd
from tests.support import grey, photo
from workflows.pictures import decoded, saved, text

PAGE = np.vstack([text(13)[:48, :64], np.dstack([grey(32, 64)] * 3)])
FILES = {
    "JPEG": ("JPEG", {"quality": 20}),
    "JPEG in RGB": ("JPEG", {"quality": 20, "keep_rgb": True, "subsampling": 0}),
    "WebP": ("WEBP", {"quality": 30}),
    "AVIF": ("AVIF", {"quality": 30}),
    "HEIC": ("HEIF", {"quality": 30}),
    "JPEG 2000": ("JPEG2000", {"quality_layers": [20], "irreversible": True, "mct": 1}),
}


def tint(image):
    return np.ptp(image.astype(int), axis=2).max()


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("options", [{}, {"effort": "high"}, {"method": "classic", "depth": 16}], ids=str)
def test_a_grey_picture_in_a_colour_file_stays_grey(name, options):
    data = saved(PAGE, FILES[name][0], **FILES[name][1])
    result = ppsd.restore(data, **options).image
    if name == "WebP":  # its encoder itself lets chroma drift by a level
        assert tint(result) / (257 if "depth" in options else 1) < 2
    else:
        assert tint(result) == 0


def test_it_stays_grey_through_the_blind_network():
    data = saved(decoded(saved(PAGE, "JPEG", quality=15))[3:, 5:], "PNG")
    result = ppsd.restore(data, assume_quality=15).image
    assert not np.array_equal(result, decoded(data))
    assert tint(result) == 0


@pytest.mark.parametrize(("method", "most"), [("auto", 0), ("classic", 1)])
@pytest.mark.parametrize("quality", [15, 60])
def test_black_text_beside_a_colour_photo_gains_no_colour(method, most, quality):
    data = saved(np.hstack([photo(64, 64), text(13)[:64, :96]]), "JPEG", quality=quality)
    result = ppsd.restore(data, method=method).image
    assert tint(result[:, :64]) > 50
    assert tint(result[:, 64 + 24 :]) <= most
