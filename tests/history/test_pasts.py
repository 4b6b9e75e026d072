import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ppsd_dask
from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.evaluation.chain import as_shown
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.geometry import Box, Grid
from ppsd_dask.history import examine
from ppsd_dask.history.detector import Detector
from ppsd_dask.history.rectangles import best_rectangle
from ppsd_dask.history.view import View
from ppsd_dask.solver.features import Past
from tests.support import photo
from workflows.chains import after_chain, screenshot
from workflows.clean import clean_pictures
from workflows.pictures import colour_photos, decoded, saved, text

SCALED = "jpeg:quality=20+scale:factor=1.4"


def gain(truth, data, **options):
    return psnr(truth, ppsd_dask.restore(data, **options).image) - psnr(truth, as_shown(data))


@given(arrays(int, st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=st.integers(-5, 5)))
def test_the_best_rectangle_is_the_best_of_all(scores):
    box, total = best_rectangle(scores)
    everything = [scores[top:bottom, left:right].sum() for top, bottom, left, right in np.ndindex(6, 6, 6, 6)]
    assert total == scores[box.slices].sum() == max(everything)


@pytest.mark.parametrize(
    ("chain", "least"),
    [
        (SCALED, 0.9),
        ("jpeg:quality=20+scale:factor=0.8+jpeg:quality=88", 0.9),
        ("jpeg:quality=20+webp:quality=85", 1.1),
        ("jpeg:quality=10+crop:pixels=4+jpeg:quality=50", 1.3),
        ("jpeg:quality=20+jpeg:quality=60", 0.9),
        ("h264:qp=38+jpeg:quality=90", 0.3),
        ("jpeg:quality=50+scale:factor=0.9+jpeg:quality=75+jpeg:quality=96", 1.0),
        ("jpeg:quality=40+crop:pixels=3+jpeg:quality=75+jpeg:quality=95", 1.0),
        ("jpeg:quality=75+crop:pixels=1+" * 10 + "jpeg:quality=90", 1.0),
        ("jpeg:quality=75+jpeg:quality=96", 1.0),
    ],
)
def test_a_past_is_found_and_undone(chain, least):
    assert gain(*after_chain(chain, photo(256, 256))) > least


def test_what_was_found_is_told_and_does_not_depend_on_tiles():
    truth, data = after_chain(SCALED, photo(192, 192))
    (found,) = ppsd_dask.inspect(data)["coding"]["past"]
    assert (found["kind"], found["width"], found["confidence"] > 0.9) == ("jpeg", 269, True)
    assert (found["quality"], found["scale"]) == (pytest.approx(20, abs=10), pytest.approx(1.4, abs=0.25))
    assert gain(truth, data, tile=100) == pytest.approx(gain(truth, data), abs=0.02)


@pytest.mark.parametrize(("chain", "seed"), [("jpeg:quality=20", 0), ("jpeg:quality=50+crop:pixels=3", 1), (SCALED, 2)])
def test_a_screenshots_picture_gains_and_its_text_stays(chain, seed):
    truth, data, box = screenshot(photo(200, 240), chain, seed)
    result = ppsd_dask.restore(data, tile=256)
    assert psnr(truth, result.image) > psnr(truth, decoded(data)) + 0.9
    is_changed = (result.image != decoded(data)).any(axis=2)
    is_changed[box.grown(16, Grid()).slices] = False
    assert not is_changed.any()
    assert result.info.messages[0].startswith("a part of it [detail: ")


def test_a_damaged_picture_is_found_in_a_lossy_screenshot():
    _, page, box = screenshot(photo(200, 240), SCALED, 0)
    (found,) = ppsd_dask.inspect(saved(decoded(page), "JPEG", quality=90))["coding"]["past"]
    assert (found["x"], found["y"], found["height"]) == pytest.approx((box.left, box.top, box.shape[0]), abs=24)


def test_two_pasted_jpegs_each_have_their_own_grid():
    page, places = np.tile(text(13), (1, 2, 1)), {15: Box(21, 30, 149, 190), 45: Box(70, 333, 198, 493)}
    for quality, box in places.items():
        page[box.slices] = decoded(saved(photo(), "JPEG", quality=quality))
    found = ppsd_dask.inspect(saved(page, "PNG"), method="classic")["coding"]["past"]
    assert sorted((each["quality"], each["y"], each["x"]) for each in found) == [(15, 21, 30), (45, 70, 333)]


def test_a_caption_over_a_jpeg_is_not_blurred():
    image, letters = decoded(saved(photo(240, 320), "JPEG", quality=15)).copy(), text(16)[:48, :200, :1] < 128
    image[96:144, 64:264] = np.where(letters, 250, image[96:144, 64:264])
    restored = ppsd_dask.restore(saved(image, "PNG")).image
    assert np.abs(restored[96:144, 64:264].astype(int) - 250)[letters[..., 0]].mean() < 1


def test_clean_pictures_come_out_bit_for_bit():
    pictures = clean_pictures(list(colour_photos().values())[:2], 57, seed=2)
    assert [kind for kind, each in pictures if not ppsd_dask.restore(saved(each, "PNG")).info.unchanged] == []


def a_detector_that_finds(past, odds=4):
    def found(_detector, _bands, shape):
        return np.full((4, shape[0] // 4, shape[1] // 4), np.float32([odds, *past.conditions()])[:, None, None])

    return mock.patch.object(Detector, "_run", found)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("JPEG", {"quality": 15}),
        ("JPEG", {"quality": 90}),
        ("WEBP", {"quality": 10}),
        ("AVIF", {"quality": 30}),
        ("JPEG2000", {"quality_layers": [30], "irreversible": True}),
    ],
)
def test_a_files_own_damage_is_not_taken_for_a_past(kind, options):
    assert "past" not in ppsd_dask.inspect(saved(photo(256, 256), kind, **options))["coding"]


def test_the_correction_follows_the_detectors_estimate_smoothly():
    data, changes = after_chain(f"{SCALED}+jpeg:quality=90", photo())[1], []
    plain = ppsd_dask.restore(data, assume_quality="none").image.astype(int)
    low, high = WeightFiles.find().load("detector").thresholds["doubt"]
    for share in (-0.5, 0.5, 0.9, 2):
        with a_detector_that_finds(Past(30, 1.4), low + share * (high - low)):
            result = ppsd_dask.restore(data)
        changes.append(np.abs(result.image - plain).mean())
        assert any("--strength 2" in each for each in result.info.messages) == (0 < share < 1)
    assert 0 == changes[0] < changes[1] < changes[2] < changes[3]


def test_a_strength_of_2_cleans_damage_that_was_not_found():
    truth, data = after_chain("jpeg:quality=35+scale:factor=0.9+jpeg:quality=95", photo())
    gains = [gain(truth, data, assume_quality="none", strength=each) for each in (1, 1.1, 2)]
    assert gains[0] < gains[1] < gains[2] - 0.3


def test_a_video_frame_in_a_lossless_file_stays_and_gets_a_suggestion():
    result = ppsd_dask.restore(after_chain("h264:qp=38", photo(256, 256))[1])
    assert result.info.unchanged
    assert "try --assume-quality" in result.info.messages[0]


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_an_assumed_quality_works_on_an_array(method):
    truth, data = after_chain(SCALED, photo())
    restored = ppsd_dask.restore(decoded(data), assume_quality=20, method=method).image
    assert psnr(truth, restored) > psnr(truth, decoded(data)) + {"auto": 0.8, "classic": 0.06}[method]


@pytest.mark.parametrize("chain", [SCALED, "jpeg:quality=20+crop:pixels=1"])
def test_assuming_none_trusts_the_file(chain):
    data = after_chain(chain, photo())[1]
    np.testing.assert_array_equal(ppsd_dask.restore(data, assume_quality="none").image, decoded(data))


def test_a_codec_given_for_a_lossy_file_points_to_the_flag(ppsd):
    Path("a.jpg").write_bytes(saved(photo(64, 64), "JPEG", quality=50))
    assert "see --assume-quality" in ppsd("restore", "a.jpg", "--codec", "jpeg:quality=10").err


def test_evaluate_takes_a_chain(ppsd):
    Path("a.png").write_bytes(saved(photo(), "PNG"))
    chain = f"{SCALED}+webp:quality=85"
    (result,) = json.loads(ppsd("evaluate", "a.png", "--codec", chain, "--json").out)["results"]
    assert result["gain"] == pytest.approx(gain(*after_chain(chain, photo())), abs=0.01)
    assert result["gain"] > 0.5


def test_a_picture_too_large_to_map_is_sampled_only_after_a_hint_and_never_held_whole(monkeypatch):
    monkeypatch.setattr(examine, "_MAPPED_PIXELS", 1000)
    monkeypatch.setattr(View, "luma", property(lambda _view: pytest.fail("the whole picture was decoded")))

    def found(data):
        with mock.patch.object(Detector, "map", autospec=True, side_effect=Detector.map) as sampled:
            past = examine.examine(open_source(data, Limits()), WeightFiles.find()).info.coding.past
        return sampled.called, bool(past)

    assert found(after_chain(SCALED, photo(256, 256))[1]) == (True, True)
    assert found(saved(np.tile(text(13), (2, 2, 1)), "PNG")) == (False, False)


def test_one_window_that_hints_does_not_get_a_large_image_mapped(monkeypatch):
    view, areas = View(open_source(saved(np.tile(photo(256, 256), (6, 6, 1)), "JPEG", quality=40), Limits())), []
    detector, plain_map = Detector(view, WeightFiles.find(), may_map=True), Detector.map
    detector._small_windows[Box(640, 640, 705, 705)] = 4.0
    monkeypatch.setattr(Detector, "map", lambda self, box: areas.append(box.area) or plain_map(self, box))
    assert detector.find([]) == []
    assert 0 < sum(areas) < 0.35 * view.whole.area
