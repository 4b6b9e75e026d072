import numpy as np
import pytest

import ppsd_dask as ppsd
from tests.support import grey, needs_data, photo
from workflows.benchmarks.quality import gain
from workflows.data import image_paths
from workflows.pictures import decoded, graphics, saved


@pytest.mark.parametrize(
    ("kind", "quality", "subsampling", "top", "left"),
    [("PNG", 10, "4:2:0", 3, 5), ("BMP", 50, "4:2:0", 9, 0), ("TIFF", 30, "4:4:4", 1, 7), ("PNG", 25, "4:2:2", 0, 12)],
)
def test_a_cropped_jpeg_is_found_and_restored(kind, quality, subsampling, top, left):
    original = photo(256, 256)
    data = saved(original, "JPEG", quality=quality, subsampling=subsampling)
    hidden = saved(decoded(data)[top:, left:], kind)
    found = ppsd.inspect(hidden)["coding"]
    assert (found["quality"], found["subsampling"]) == (quality, subsampling)
    assert (found["grid_offset"]["y"] + top) % 8 == (found["grid_offset"]["x"] + left) % 8 == 0
    assert gain(original[top:, left:], hidden, tile=128) > 0.8 * gain(original, data)


def test_a_custom_table_is_estimated():
    data = saved(grey(256, 256), "JPEG", qtables=[[24 + 2 * (i // 8 + i % 8) for i in range(64)]])
    assert gain(grey(256, 256)[2:], saved(decoded(data)[2:], "PNG")) > 0.8 * gain(grey(256, 256), data)


@pytest.mark.parametrize("quality", [10, 30, 50])
@pytest.mark.parametrize("crop", [0, 3])
def test_a_jpeg_saved_again(quality, crop):
    original = photo(256, 256)
    data = saved(original, "JPEG", quality=quality)
    again = saved(decoded(data)[crop:, crop:], "JPEG", quality=90)
    assert gain(original[crop:, crop:], again) > 0.5 * gain(original, data)


def test_pictures_without_history_are_left_alone():
    for original in (photo(), photo().repeat(8, 0).repeat(8, 1), np.zeros((64, 64), np.uint8), *graphics().values()):
        result = ppsd.restore(saved(original, "PNG"))
        np.testing.assert_array_equal(result.image, original)
        assert "unchanged" in result.info.messages[0]
        assert "hidden_jpeg" not in ppsd.inspect(saved(original, "JPEG", quality=90), effort="low")["coding"]


def test_a_lattice_by_chance_is_no_history():
    random = np.random.default_rng(0)
    motif = decoded(saved(random.integers(60, 200, (8, 8), np.uint8), "JPEG", quality=30))
    texture = np.uint8(np.rint(np.tile(motif, (32, 32)) + random.normal(0, 0.7, (256, 256))))
    palette = np.uint8([[8, 8, 8], [145, 153, 236], [235, 235, 235]])
    art = palette[random.choice(3, (64, 64), p=[0.2, 0.3, 0.5])].repeat(4, 0).repeat(4, 1)
    assert [ppsd.inspect(saved(each, "PNG"), effort="low")["plan"]["step"] for each in (texture, art)] == ["none"] * 2


@pytest.mark.slow
@needs_data
def test_no_original_of_the_data_folder_has_a_history():
    for path in image_paths("classic5") + image_paths("tune/colour") + image_paths("tune/gray")[::8]:
        assert ppsd.inspect(path)["plan"]["step"] == "none", path
