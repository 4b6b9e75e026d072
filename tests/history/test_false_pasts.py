"""Pictures that were once given a past that they do not have, and corrections that must be refused."""

import dataclasses
import re

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

import ppsd_dask
from ppsd_dask.codecs.jpeg_model import spectrum_of
from ppsd_dask.denoisers.weights import SHIPPED, WeightFiles, read_weights, write_weights
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.history.detector import DEFAULT_THRESHOLDS
from ppsd_dask.history.examine import examine, remaining_damage
from ppsd_dask.kernels.block_dct import inverse_block_dct
from ppsd_dask.solver.features import Past
from tests.history.test_pasts import SCALED, a_detector_that_finds
from tests.support import grey, needs_data, photo
from workflows.chains import CHAINS, after_chain
from workflows.clean import screentone, video_frame
from workflows.data import DATA
from workflows.pictures import decoded, saved, text
from workflows.training import rendered


def examined(data, weights=None):
    return examine(open_source(data, Limits()), WeightFiles.find(weights)).info


def changed_weights(folder, kind, **changes):
    write_weights(folder / "own.npz", dataclasses.replace(read_weights(SHIPPED / f"{kind}.npz"), **changes))
    return str(folder / "own.npz")


def narrow_frame(seed):
    """Terrain or a soft photo, in from 6 to 3,000 of the 65,536 levels, with or without a sensor's noise."""
    random = np.random.default_rng(seed)
    terrain = gaussian_filter(random.normal(size=(256, 256)), random.uniform(2, 16))
    field = gaussian_filter(grey(256, 256).astype(float), random.uniform(0, 2)) if seed % 3 == 0 else terrain
    span, floor = 6 * 500 ** random.random(), random.choice([0, 200, 9000])
    noise = random.normal(0, random.choice([0, 0.5, 2]), field.shape)
    return np.rint(floor + span * (field - field.min()) / np.ptp(field) + noise).clip(0).astype(np.uint16)


def test_clean_deep_frames_of_narrow_range_are_left_alone():
    assert [seed for seed in range(25) if not examined(saved(narrow_frame(seed), "TIFF")).unchanged] == []


@needs_data
@pytest.mark.parametrize("name", ["elevation.tif", "public/img-15bit.jp2", "limited-range.jpg", "labels.png"])
def test_samples_that_have_no_past(name):
    assert examined(str(DATA / "faults" / name)).coding.past is None


def counting_grid(count, size, step, kind=Image.Resampling.NEAREST):
    labels = np.uint8(np.arange(count * count).reshape(count, count) * step % 256)
    return np.asarray(Image.fromarray(labels).resize((count * size,) * 2, kind))


CLEAN = {
    "faint": lambda _: 100 + grey() // 16,
    "pattern": lambda _: np.tile(photo()[:11, :13], (16, 16, 1)),
    "screentone": lambda random: screentone(random, photo(192, 192)),
    "smooth map": lambda random: rendered.smooth_map(random, 160),
    "soft mask": lambda random: rendered.soft_mask(random, 160)[..., 0],
    "label grid": lambda random: rendered.label_grid(random, 160),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("zoom", [1, 2])
def test_clean_lossless_data_is_left_alone_whatever_the_detector_says(kind, zoom):
    with a_detector_that_finds(Past(30, zoom)):
        assert examined(saved(CLEAN[kind](np.random.default_rng(zoom)), "PNG")).unchanged


@pytest.mark.parametrize(
    "grid", [(5, 10, 1), (5, 30, 10), (10, 27, 5), (12, 7, 7), (13, 31, 3), (6, 12, 9, Image.Resampling.BILINEAR)]
)
def test_a_grid_of_labels_is_no_hidden_jpeg(grid):
    assert ppsd_dask.inspect(saved(counting_grid(*grid), "PNG"), method="classic")["coding"].get("past") is None


@needs_data
@pytest.mark.parametrize("name", ["grid10", "grid30", "heat", "soft-mask", "thermal"])
def test_samples_of_clean_maps_stay(name):
    assert examined(str(DATA / "faults" / "open" / "clean" / f"{name}.png")).unchanged


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_an_assumed_past_does_not_move_the_mean(method):
    dark = np.random.default_rng(0).poisson(gaussian_filter(grey(), 3) / 80).astype(np.uint8)
    result = ppsd_dask.restore(saved(dark, "PNG"), assume_quality=5, method=method)
    np.testing.assert_array_equal(result.image, dark)
    assert re.search("change its brightness.*try a mild --assume-quality", result.info.messages[0])


def test_a_network_that_moves_the_mean_is_refused(tmp_path):
    arrays, data = read_weights(SHIPPED / "blind.npz").arrays, after_chain(SCALED, photo())[1]
    tail = arrays["tail"].copy()
    tail[0, 0, 1, 1] += 1
    places = arrays["places"] + np.eye(1, len(arrays["head"]), dtype=np.float32)[0] * 4
    changes = {"tail": tail, "places": places, "blocks": 0 * arrays["blocks"]}  # no block can undo the offset
    info = examined(data, changed_weights(tmp_path, "blind", arrays=arrays | changes))
    assert info.unchanged
    assert "change its brightness" in info.unchanged


def test_paper_that_many_saves_have_darkened_is_made_white_again():
    truth, data = after_chain(CHAINS["ten saves at 70 to 85, each cropped by 1, then 90"][0], text(13))
    assert psnr(truth, ppsd_dask.restore(data).image) - psnr(truth, decoded(data)) > 3


def test_screentone_in_a_jpeg_has_no_past():
    pages = [screentone(np.random.default_rng(seed), photo(192, 192)) for seed in range(6)]
    assert [examined(saved(each, "JPEG")).coding.past for each in pages] == [None] * 6


def test_a_frame_of_motion_jpeg_is_not_its_own_past():
    assert examined(video_frame(photo(192, 192), 12)).coding.past is None


def test_coefficients_that_the_encoder_dropped_are_no_past():
    """As Guetzli does, which has fine tables of its own."""
    spectrum, tables = spectrum_of(grey(192, 192).astype(np.float32)), [[7] * 64]
    spectrum[(np.abs(spectrum) < 11) & (np.random.default_rng(0).random(spectrum.shape) < 0.7)] = 0
    thinned = np.rint(inverse_block_dct(spectrum) + 128).clip(0, 255).astype(np.uint8)
    assert examined(saved(thinned, "JPEG", qtables=tables)).coding.past is None


def test_the_thresholds_come_with_the_weights(tmp_path):
    data = after_chain(SCALED, photo())[1]
    assert read_weights(SHIPPED / "detector.npz").thresholds.keys() == DEFAULT_THRESHOLDS.keys()
    assert examined(data, changed_weights(tmp_path, "detector", thresholds={})).coding.past
    strict = examined(data, changed_weights(tmp_path, "detector", thresholds={"lossless": (9, 0), "part": (9, 0)}))
    assert strict.unchanged


def test_a_result_that_still_looks_damaged_gets_a_suggestion():
    truth, data = after_chain(SCALED, photo(192, 192))
    files = data, saved(truth, "PNG"), saved(ppsd_dask.restore(data).image, "PNG"), saved(truth, "JPEG", quality=30)
    found = [remaining_damage(open_source(each, Limits()), WeightFiles.find()) for each in files]
    assert found == [pytest.approx(20, abs=5), None, None, None]
