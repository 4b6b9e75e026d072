"""The chroma correction follows the image's own chroma."""

import pytest

from ppsd_dask.denoisers.weights import shipped_weights
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.solver.options import SolverOptions
from ppsd_dask.solver.restorers import Learned
from workflows.pictures import colour_photos, drawing, saved
from workflows.training.examples import open_coded
from workflows.training.originals import with_soft_chroma


def gain_from_softening(original, kind, quality):
    picture, options = open_coded(saved(original, kind, quality=quality))[0], SolverOptions(weights=shipped_weights())
    with_it, without = (Learned(options, softens_chroma=each).restore(picture)[0] for each in (True, False))
    scores = [psnr(original, picture.to_rgb(each).clip(0, 255).transpose(1, 2, 0)) for each in (with_it, without)]
    return scores[0] - scores[1]


@pytest.mark.parametrize(("kind", "quality", "floor"), [("JPEG", 90, 0.7), ("WEBP", 80, 0.12)])
def test_a_photo_with_soft_chroma_is_not_given_sharp_chroma(kind, quality, floor):
    original = with_soft_chroma(colour_photos()["coffee"][100:228, 200:360], 1.2)
    assert gain_from_softening(original, kind, quality) > floor


def test_a_drawing_keeps_its_sharp_chroma():
    assert gain_from_softening(drawing(2, 128, smooth=True), "JPEG", 75) > -0.1
