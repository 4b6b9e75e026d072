import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask import SettingsError
from ppsd_dask.codecs import CODECS, parse_codec
from ppsd_dask.codecs.jpeg_model import JpegModel, nearest_quality, standard_tables
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.solver.paper.jacobian import probe_columns
from ppsd_dask.solver.paper.parameters import PaperSettings, choose_parameters
from tests.support import grey

SPECS = [
    "jpeg:quality=20",
    "jpeg2000:bpp=1.5",
    "hevc:qp=34",
    "webp:quality=30",
    "avif:quality=40",
    "scalar:bits=4",
    "pairs:step=20",
]


@pytest.mark.parametrize("spec", SPECS)
def test_every_codec_is_lossy_repeatable_and_codes_a_batch_as_single_images(spec):
    codec, planes = parse_codec(spec), np.float32([grey(67, 75), grey(67, 75)[::-1]])
    decoded = codec(planes)
    assert (decoded.shape, decoded.dtype) == (planes.shape, np.float32)
    assert 25 < psnr(planes, decoded) < 45
    np.testing.assert_array_equal(codec(planes[1:]), decoded[1:])
    assert parse_codec(str(codec)) == codec


def test_the_simple_quantisers_are_mid_risers():
    assert parse_codec("scalar:bits=2")(np.float32([[[-9, 63, 64, 300]]])).tolist() == [[[32, 32, 96, 224]]]
    # (10, 20) turns to (21.2, 7.07), which is quantised to (25, 5).
    np.testing.assert_allclose(
        parse_codec("pairs:step=10")(np.float32([[[10], [20]]])).ravel(), np.array([20, 30]) / 2**0.5, rtol=1e-6
    )


@pytest.mark.parametrize("quality", [5, 35, 80])
def test_the_jpeg_model_holds_against_libjpeg(quality):
    real, model = parse_codec(f"jpeg:quality={quality}"), JpegModel(standard_tables(quality)[0])
    planes = np.float32([grey(61, 83)])
    assert np.mean(np.abs(real(planes) - model(planes)) <= 1) > 0.93
    x, parameters = real(planes)[0] + 0.3, choose_parameters(real, 0.5, PaperSettings())
    expected, found = (probe_columns(codec, x, range(20, 24), parameters) for codec in (real, model))
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)
    assert nearest_quality(model.steps) == quality


@given(st.sampled_from(list(CODECS)), st.text("bitsqualyp=,:.-019 nf", max_size=14))
def test_any_text_gives_a_codec_or_a_clear_refusal(name, settings):
    try:
        assert parse_codec(f"{name}:{settings}").name == name
    except SettingsError as error:
        assert name in str(error)


@pytest.mark.parametrize(
    "spec", ["gif:x=1", "jpeg", "jpeg:quality=0", "jpeg:quality=x", "jpeg2000:bpp=nan", "hevc:qp=3,preset=warp"]
)
def test_wrong_specs_are_refused(spec):
    with pytest.raises(SettingsError):
        parse_codec(spec)
