import io
import math

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from ppsd_dask.codecs import parse_codec
from ppsd_dask.codecs.hevc import Hevc
from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.evaluation.chain import as_shown, follow
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.history.estimate import estimated_psnr
from ppsd_dask.history.examine import assume_past, examine
from ppsd_dask.history.wording import coarseness_at
from ppsd_dask.picture.pasts import PastSource
from ppsd_dask.solver.features import Past
from tests.support import grey, photo
from workflows.chains import after_chain, screenshot
from workflows.pictures import decoded, drawing, saved

SCALED = "jpeg:quality=20+scale:factor=1.4"


def estimate(data, codec=None):
    return estimated_psnr(open_source(data, Limits(), codec))


def estimate_with_past(data):
    return estimated_psnr(examine(open_source(data, Limits()), WeightFiles.find()))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("JPEG", {"quality": 10}),
        ("JPEG", {"quality": 90, "subsampling": 0}),
        ("JPEG", {"quality": 50, "keep_rgb": True}),
        ("WEBP", {"quality": 30}),
        ("WEBP", {"quality": 96}),  # too fine to be restored
        ("AVIF", {"quality": 40}),
        ("HEIF", {"quality": 35}),
        ("JPEG2000", {"quality_layers": [30], "irreversible": True, "mct": 1}),
        ("JPEG2000", {"quality_layers": [20]}),
    ],
)
def test_the_estimate_is_near_the_truth(kind, options):
    data = saved(photo(192, 192), kind, **options)
    assert estimate(data) == pytest.approx(psnr(photo(192, 192), as_shown(data)), abs=1.5)


def test_grey_cmyk_and_raw_hevc():
    inks, stream = np.dstack([photo(), grey()]), io.BytesIO()
    Image.frombytes("CMYK", (160, 128), inks.tobytes()).save(stream, "JPEG", quality=30)
    files = (grey(), saved(grey(), "JPEG", quality=30)), (inks, stream.getvalue()), (photo(), Hevc(35).encode(photo()))
    for truth, data in files:
        assert estimate(data) == pytest.approx(psnr(truth, as_shown(data)), abs=1.5)


def test_deep_data_is_scored_on_its_own_range():
    shallow = imagecodecs.jpeg2k_encode(grey(), level=32)
    values = 5000 + 8 * grey().astype(np.uint16)
    deep = imagecodecs.jpeg2k_encode(values, level=32 + round(20 * math.log10(257 / 8)))
    assert estimate(deep) == pytest.approx(estimate(shallow), abs=2)


@pytest.mark.parametrize("spec", ["jpeg:quality=30", "webp:quality=30", "scalar:bits=4"])
def test_a_codec_that_the_user_names(spec):
    image = follow((parse_codec(spec),), photo())[0]
    assert estimate(saved(image, "PNG"), parse_codec(spec)) == pytest.approx(psnr(photo(), image), abs=1.5)


@pytest.mark.parametrize(
    ("compression", "level", "within"), [("jpeg", 30, 1.5), ("webp", 30, 1.5), ("jpeg2000", 33, 3.5)]
)
def test_a_tiled_picture_is_sampled(tmp_path, compression, level, within):
    """Each JPEG 2000 tile has a step of its own, which the pixels show only roughly."""
    truth, arguments = np.tile(photo(176, 176), (4, 4, 1)), {"level": level}
    arguments |= {"lossless": False} if compression == "webp" else {}
    tifffile.imwrite(tmp_path / "a.tif", truth, tile=(128, 128), compression=compression, compressionargs=arguments)
    assert estimate(str(tmp_path / "a.tif")) == pytest.approx(
        psnr(truth, tifffile.imread(tmp_path / "a.tif")), abs=within
    )


def test_damage_that_the_detector_hardly_believes_in_hardly_lowers_the_estimate():
    source = open_source(saved(photo(192, 192), "JPEG", quality=85), Limits())
    unsure, sure = (estimated_psnr(PastSource(source, Past(coarseness_at(20), certainty=each))) for each in (0.1, 1))
    assert unsure == pytest.approx(estimated_psnr(source), abs=3)
    assert sure < unsure - 3


@pytest.mark.parametrize("kind", ["JPEG", "WEBP", "JPEG2000"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (17, 9)])
def test_tiny_pictures_get_a_number(kind, shape):
    assert 15 < estimate(saved(photo(*shape), kind, quality=40, irreversible=True)) < 70


def test_only_a_lossless_picture_is_infinite():
    for image in (photo(), grey(), drawing(2, smooth=True)):
        files = saved(image, "PNG"), saved(image, "JPEG2000"), saved(image, "JPEG2000", mct=int(image.ndim == 3))
        assert [estimate(each) for each in files] == [math.inf] * 3
    nearly = saved(photo(), "JPEG2000", quality_layers=[3.2], mct=1)
    assert estimate(nearly) == pytest.approx(psnr(photo(), decoded(nearly)), abs=4)


def test_a_lossy_coding_without_a_model_has_no_estimate():
    assert estimate(imagecodecs.jpegxl_encode(photo(), distance=3)) is None


@pytest.mark.parametrize("chain", [SCALED, "jpeg:quality=20+crop:pixels=3", "jpeg:quality=15+webp:quality=90"])
def test_a_past_is_scored_against_the_first_original(chain):
    truth, data = after_chain(chain, photo(192, 192))
    assert estimate_with_past(data) == pytest.approx(psnr(truth, as_shown(data)), abs=2)


@pytest.mark.parametrize("weights", [WeightFiles.find(), None])
def test_an_assumed_past_counts(weights):
    truth, data = after_chain(SCALED, photo())
    assumed = assume_past(open_source(data, Limits()), 20, weights)
    assert estimated_psnr(assumed) == pytest.approx(psnr(truth, decoded(data)), abs=2 if weights else 3)


def test_a_pasted_picture_counts_by_its_area():
    truth, data, _ = screenshot(photo(), "jpeg:quality=20", 0)
    assert estimate_with_past(data) == pytest.approx(psnr(truth, decoded(data)), abs=1.5)


def test_a_fine_earlier_jpeg_counts():
    truth, data = after_chain("jpeg:quality=70+jpeg:quality=95", photo())
    source = examine(open_source(data, Limits()), None)
    assert [each["quality"] for each in source.info.coding.past] == [70]
    assert estimated_psnr(source) == pytest.approx(psnr(truth, decoded(data)), abs=1.5)
