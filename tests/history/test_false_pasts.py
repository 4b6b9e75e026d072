"""Pictures that were once given a past that they do not have, and corrections that must be refused."""

import dataclasses

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ppsd_dask
from ppsd_dask.codecs.jpeg_model import spectrum_of
from ppsd_dask.denoisers.weights import SHIPPED, WeightFiles, read_weights, write_weights
from ppsd_dask.history.decision import decide
from ppsd_dask.history.detector import DEFAULT_THRESHOLDS, Damage
from ppsd_dask.history.examine import examine, remaining_damage
from ppsd_dask.history.looks import Looks
from ppsd_dask.history.measurements import Measurements, Suspect
from ppsd_dask.history.pasted import HiddenJpeg
from ppsd_dask.history.trial import Trial
from ppsd_dask.kernels.block_dct import inverse_block_dct
from ppsd_dask.picture.codings.jpeg import JpegCoding
from ppsd_dask.picture.colour import SEPARATE
from ppsd_dask.picture.facts import CodingFacts
from ppsd_dask.picture.geometry import Box
from ppsd_dask.readers import Limits, open_source
from ppsd_dask.solver.features import Past
from tests.history.test_pasts import SCALED, a_certain_detector
from tests.support import grey, needs_data, photo
from workflows.chains import after_chain
from workflows.clean import screentone, video_frame
from workflows.data import DATA
from workflows.pictures import saved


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


def test_faint_data_is_left_alone_whatever_the_detector_says():
    with a_certain_detector(Past(30)):
        assert examined(saved(100 + grey() // 16, "PNG")).unchanged


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_an_assumed_past_does_not_move_the_mean(method):
    dark = np.random.default_rng(0).poisson(gaussian_filter(grey(), 3) / 80).astype(np.uint8)
    result = ppsd_dask.restore(saved(dark, "PNG"), assume_quality=5, method=method)
    np.testing.assert_array_equal(result.image, dark)
    assert "move the picture's mean" in result.info.messages[0]


def test_a_network_that_moves_the_mean_is_refused(tmp_path):
    arrays, data = read_weights(SHIPPED / "blind.npz").arrays, after_chain(SCALED, photo())[1]
    tail = arrays["tail"].copy()
    tail[0, 0, 1, 1] += 1
    places = arrays["places"] + np.eye(1, len(arrays["head"]), dtype=np.float32)[0] * 4
    changes = {"tail": tail, "places": places, "blocks": 0 * arrays["blocks"]}  # no block can undo the offset
    info = examined(data, changed_weights(tmp_path, "blind", arrays=arrays | changes))
    assert info.unchanged
    assert "move the picture's mean" in info.notes[0]


def test_screentone_has_no_past_whatever_the_detector_says():
    pages = [screentone(np.random.default_rng(seed), photo(192, 192)) for seed in range(6)]
    with a_certain_detector(Past(30)):
        for kind in ("PNG", "JPEG"):
            assert [examined(saved(each, kind)).coding.past for each in pages] == [None] * 6


def test_a_frame_of_motion_jpeg_is_not_its_own_past():
    data = video_frame(photo(192, 192), 12)
    with a_certain_detector(Past(25)):
        assert examined(data).coding.past is None
    with a_certain_detector(Past(25, zoom=1.5)):
        assert examined(data).coding.past


def test_coefficients_that_the_encoder_dropped_are_no_past():
    """As Guetzli does, which has fine tables of its own."""
    spectrum, tables = spectrum_of(grey(192, 192).astype(np.float32)), [[7] * 64]
    spectrum[(np.abs(spectrum) < 11) & (np.random.default_rng(0).random(spectrum.shape) < 0.7)] = 0
    thinned = np.rint(inverse_block_dct(spectrum) + 128).clip(0, 255).astype(np.uint8)
    with a_certain_detector(Past(15)):
        assert examined(saved(thinned, "JPEG", qtables=tables)).coding.past is None
        assert examined(saved(grey(192, 192), "JPEG", qtables=tables)).coding.past


def test_the_thresholds_come_with_the_weights(tmp_path):
    data = after_chain(SCALED, photo())[1]
    assert read_weights(SHIPPED / "detector.npz").thresholds.keys() == DEFAULT_THRESHOLDS.keys()
    assert examined(data, changed_weights(tmp_path, "detector", thresholds={})).coding.past
    strict = examined(data, changed_weights(tmp_path, "detector", thresholds={"lossless": (9, 0), "part": (9, 0)}))
    assert strict.unchanged
    assert any(f"--assume-quality {quality} " in strict.notes[0] for quality in (15, 20, 25))


def test_a_result_that_still_looks_damaged_gets_a_suggestion():
    truth, data = after_chain(SCALED, photo(192, 192))
    files = data, saved(truth, "PNG"), saved(ppsd_dask.restore(data).image, "PNG"), saved(truth, "JPEG", quality=30)
    found = [remaining_damage(open_source(each, Limits()), WeightFiles.find()) for each in files]
    assert found == [pytest.approx(20, abs=5), None, None, None]


@pytest.mark.parametrize(
    ("odds", "shift", "outcome"), [(3, 0.2, "damaged"), (3, 2.0, "refused"), (1.5, 0.2, "doubtful"), (1.5, 2.0, None)]
)
def test_the_verdict_follows_from_the_measurements_alone(odds, shift, outcome):
    damage = Damage(Box(0, 0, 300, 300), Past(30), odds, is_convincing=odds > 2)
    suspect = Suspect(damage, Looks(0.8, False, 0.1, 5, 200), Trial(120, 50, shift))
    verdict = decide(Measurements(CodingFacts(), is_lossless=True, suspects=(suspect,)))
    assert next((name for name, value in vars(verdict).items() if value), None) == outcome


def is_undone(past, coding, **others):
    suspect = Suspect(Damage(Box(0, 0, 300, 300), past, 3, True), Looks(0.8, False, 0.1, 5, 200), Trial(120, 50, 0))
    return bool(decide(Measurements(coding, is_lossless=False, suspects=(suspect,), **others)).damaged)


@pytest.mark.parametrize(
    ("codec", "ones_ratio", "zoom", "least"),
    [("jpeg", None, 1, 20), ("jpeg", 2.0, 1, 60), ("jpeg", 2.0, 1.5, 20), ("webp", None, 1, 40)],
)
def test_a_past_must_be_coarse_enough_to_show_through_the_files_own_coding(codec, ones_ratio, zoom, least):
    coding = CodingFacts(codec, step=40)
    assert [is_undone(Past(least + each, zoom), coding, ones_ratio=ones_ratio) for each in (-1, 1)] == [False, True]


def test_the_detectors_own_thresholds_tell_a_past_from_a_fine_jpeg():
    fine = HiddenJpeg(Box(0, 0, 300, 300), JpegCoding((np.full((8, 8), 8),), ((1, 1),), SEPARATE))
    coding = CodingFacts("jpeg", step=2)
    found = [is_undone(Past(20), coding, jpegs=(fine,), fine_jpeg_doubt=(ratio, 0.15)) for ratio in (2.4, 2.6)]
    assert found == [True, False]
