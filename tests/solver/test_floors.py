"""Each network's gain over the classic method stays above a floor, which lies within 0.05 dB of what ships.

A gain is a difference on the same file, so another version of an encoder hardly moves it. Raise the floors with new
weights.
"""

import numpy as np
import pytest
from PIL import Image

import ppsd_dask as ppsd
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo
from workflows.pictures import colour_photos, decoded, drawing, saved

PICTURES = {
    "photo": photo(),
    "cup": colour_photos()["coffee"][100:228, 200:360],
    "grey": grey(),
    "drawing": drawing(2, 128, smooth=True),
}
WAVELET = {"quality_layers": [25], "irreversible": True, "mct": 1}


@pytest.mark.parametrize(
    ("name", "kind", "coding", "effort", "floor"),
    [
        ("photo", "JPEG", {"quality": 10}, "medium", 0.04),
        ("photo", "JPEG", {"quality": 75}, "medium", 0.15),
        ("cup", "JPEG", {"quality": 10}, "medium", 0.6),
        ("grey", "JPEG", {"quality": 30}, "medium", 0.19),
        ("drawing", "JPEG", {"quality": 30}, "medium", 2.06),
        ("cup", "JPEG", {"quality": 10}, "low", 0.1),
        ("grey", "JPEG", {"quality": 30}, "low", 0.11),
        ("cup", "WEBP", {"quality": 30}, "low", 0.14),
        ("grey", "JPEG", {"quality": 30}, "high", 0.21),
        ("cup", "JPEG", {"quality": 30}, "high", 0.71),
        ("photo", "WEBP", {"quality": 30}, "medium", 0.15),
        ("photo", "AVIF", {"quality": 35}, "medium", 0.2),
        ("photo", "HEIF", {"quality": 30}, "medium", 0.18),
        ("photo", "JPEG2000", WAVELET, "medium", 0.12),
    ],
)
def test_a_picture_that_was_coded_once(name, kind, coding, effort, floor):
    original = PICTURES[name]
    data = saved(original, kind, **coding)
    learned, classic = (
        psnr(original, ppsd.restore(data, assume_quality="none", **each).image)
        for each in ({"effort": effort}, {"method": "classic"})
    )
    assert learned - classic > floor


def test_a_picture_with_a_past():
    """Enlarging leaves no grid, so all rests on the detector and the blind network."""
    original = photo(256, 256)
    truth, damaged = (
        np.asarray(Image.fromarray(each).resize((358, 358), Image.BICUBIC))
        for each in (original, decoded(saved(original, "JPEG", quality=20)))
    )
    assert psnr(truth, ppsd.restore(saved(damaged, "PNG")).image) - psnr(truth, damaged) > 1.55
