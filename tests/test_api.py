import dask.array as da
import numpy as np
import pytest

import ppsd_dask as ppsd
from ppsd_dask.evaluation.metrics import psnr
from tests.support import grey, photo
from workflows.pictures import decoded, saved

JPEG = "jpeg:quality=20"


def test_a_path_its_bytes_and_its_pixels_agree(tmp_path):
    data = saved(photo(), "JPEG", quality=20)
    (tmp_path / "a.jpg").write_bytes(data)
    expected = ppsd.restore(tmp_path / "a.jpg").image
    np.testing.assert_array_equal(ppsd.restore(data).image, expected)
    assert psnr(expected, ppsd.restore(decoded(data), codec=JPEG).image) > 48


@pytest.mark.parametrize(("dtype", "scale"), [("uint16", 257), ("float32", 1), ("float64", 1 / 255), ("int64", 1)])
def test_arrays_keep_their_range_and_dtype(dtype, scale):
    pixels = decoded(saved(grey(), "JPEG", quality=20))
    result = ppsd.restore((pixels.astype(float) * scale).astype(dtype), codec=JPEG).image
    assert result.dtype == dtype
    assert psnr(ppsd.restore(pixels, codec=JPEG).image, result / scale) > 55


def test_the_callback_follows_the_history():
    seen = []
    result = ppsd.restore(saved(photo(), "JPEG", quality=20), callback=seen.append)
    assert [state.history[-1].residual for state in seen] == pytest.approx([line.residual for line in result.history])
    assert len(seen) == 4


def test_a_users_function_is_a_codec_for_the_default_method():
    def posterise(plane):
        return np.floor(plane / 24) * 24 + 12

    before = posterise(np.float32(grey()))
    assert psnr(grey(), ppsd.restore(before, codec=posterise).image) > psnr(grey(), before) + 0.3


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"codec": JPEG} | each
            for each in (
                {"effort": "max"},
                {"method": "x"},
                {"strength": -1},
                {"tile": 3},
                {"workers": 0},
                {"paper": ppsd.PaperSettings(mu=1)},
            )
        ),
    ],
)
def test_wrong_calls_are_value_errors(options):
    with pytest.raises(ppsd.SettingsError):
        ppsd.restore(grey(), **options)


def test_save_replaces_only_on_request_and_never_the_input(tmp_path):
    (tmp_path / "in.png").write_bytes(saved(grey(), "PNG"))
    result = ppsd.restore(tmp_path / "in.png")
    for name in ("out.png", "out.zarr"):
        result.save(tmp_path / name)
        with pytest.raises(ppsd.OutputError, match="exists"):
            result.save(tmp_path / name)
        result.save(tmp_path / name, overwrite=True)
        np.testing.assert_array_equal(ppsd.restore(tmp_path / name).image, grey())
    with pytest.raises(ppsd.OutputError, match="input"):
        result.save(tmp_path / "in.png", overwrite=True)


@pytest.mark.parametrize("spec", [JPEG, "jpeg2000:bpp=1"])
def test_the_lazy_result_is_the_eager_one(spec):
    pixels = decoded(
        saved(photo(150, 170), "JPEG", quality=20)
        if spec == JPEG
        else saved(photo(150, 170), "JPEG2000", quality_layers=[24], irreversible=True, mct=1)
    )
    lazy = ppsd.restore_array(da.from_array(pixels, (37, 50, 1)), codec=spec, tile=64)
    np.testing.assert_array_equal(lazy.compute(), ppsd.restore(pixels, codec=spec, tile=64).image)


def test_a_stack_is_restored_lazily_picture_by_picture():
    pictures, calls = (
        np.array([decoded(saved(each, "JPEG", quality=20)) for each in (grey(9, 70), grey(9, 70)[::-1])]),
        [],
    )
    stack = da.from_array(pictures, (1, 5, 30)).map_blocks(lambda block: calls.append(1) or block, meta=pictures[:0])
    lazy = ppsd.restore_array(stack, codec=JPEG)
    assert not calls
    np.testing.assert_array_equal(lazy, [ppsd.restore(each, codec=JPEG).image for each in pictures])


def test_channels_may_come_first():
    pixels = decoded(saved(photo(40, 50), "JPEG", quality=20))
    lazy = ppsd.restore_array(np.moveaxis(pixels, 2, 0), codec=JPEG, channel_axis=0)
    np.testing.assert_array_equal(np.moveaxis(lazy.compute(), 0, 2), ppsd.restore(pixels, codec=JPEG).image)
