"""Each forward step improves pictures that no fit has seen."""

import numpy as np
import pytest
from scipy import ndimage

import ppsd_dask as ppsd
from ppsd_dask.codecs import parse_codec
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, needs_data, photo
from workflows.benchmarks.quality import gain
from workflows.data import image_paths, read_image
from workflows.pictures import decoded, drawing, graphics, saved


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("effort", "floors"),
    [("low", {10: 29.40}), ("medium", {10: 29.60, 20: 31.90, 30: 33.20, 40: 34.05}), ("high", {10: 29.66, 40: 34.12})],
)
def test_classic5(effort, floors):
    images = [read_image(path, "L") for path in image_paths("classic5")]
    for quality, floor in floors.items():
        scores = [
            psnr(each, ppsd.restore(saved(each, "JPEG", quality=quality), effort=effort).image) for each in images
        ]
        assert np.mean(scores) >= floor


@pytest.mark.parametrize("effort", ["low", "medium", "high"])
@pytest.mark.parametrize(("quality", "floor"), [(5, 1.0), (10, 1.1), (40, 0.9), (75, 0.75), (98, 0.1)])
def test_colour_jpeg(effort, quality, floor):
    assert gain(photo(), saved(photo(), "JPEG", quality=quality), effort=effort) > floor


@pytest.mark.parametrize("name", list(graphics()))
def test_drawings_and_text_never_get_worse(name):
    original = graphics()[name]
    for quality, subsampling in ((5, 2), (30, 0), (75, 2), (90, 2), (98, 0)):
        assert gain(original, saved(original, "JPEG", quality=quality, subsampling=subsampling)) >= 0


@pytest.mark.parametrize("quality", [75, 90])
def test_drawings_get_no_stray_colours(quality):
    """A stray value lies outside all that the original has nearby."""
    original = drawing(5).astype(int)
    low, high = ndimage.minimum_filter(original, (3, 3, 1)), ndimage.maximum_filter(original, (3, 3, 1))
    data = saved(drawing(5), "JPEG", quality=quality)
    before, after = (
        np.maximum(low - each, each - high).max(axis=2) for each in (decoded(data), ppsd.restore(data).image)
    )
    assert np.sum(after > 32) <= 0.5 * np.sum(before > 32)
    assert after.max() <= before.max()


@pytest.mark.parametrize("original", [grey(192, 192), photo(192, 192)], ids=["grey", "colour"])
@pytest.mark.parametrize(
    ("kind", "options", "floor"),
    [
        ("JPEG2000", {"quality_layers": [20], "irreversible": True, "mct": 1}, 0.3),
        (
            "JPEG2000",
            {"quality_layers": [20, 15], "tile_size": (96, 128), "offset": (3, 5), "tile_offset": (0, 0)},
            0.2,
        ),
        ("WEBP", {"quality": 30}, 0.3),
        ("AVIF", {"quality": 35}, 0.1),
        ("HEIF", {"quality": 30}, 0.08),
    ],
)
def test_other_formats_from_the_file_alone(original, kind, options, floor):
    assert gain(original, saved(original, kind, **options)) > floor


@pytest.mark.parametrize(
    "spec",
    [
        "jpeg:quality=20",
        "jpeg2000:bpp=0.5",
        "hevc:qp=36",
        "webp:quality=30",
        "avif:quality=35",
        "scalar:bits=4",
        "pairs:step=20",
    ],
)
@pytest.mark.parametrize("denoiser", ["native", ppsd.denoise], ids=["native", "function"])
def test_arrays_with_a_codec(spec, denoiser):
    before = parse_codec(spec)(np.float32([grey()]))[0]
    assert psnr(grey(), ppsd.restore(before, codec=spec, denoiser=denoiser).image) > psnr(grey(), before) + 0.05


def test_strength_scales_the_change():
    data = saved(photo(), "JPEG", quality=10)
    changes = [
        np.abs(ppsd.restore(data, strength=each).image - decoded(data).astype(int)).mean() for each in (0, 0.5, 1, 3)
    ]
    assert changes[0] < 0.4
    assert changes == sorted(set(changes))


def test_edges_drawn_on_the_block_grid_stay_sharp():
    squares = np.kron(np.random.default_rng(0).integers(0, 2, (8, 8)) * 160 + 40, np.ones((8, 8))).astype(np.uint8)
    assert psnr(squares, ppsd.restore(saved(squares, "JPEG", quality=75)).image) > 60
