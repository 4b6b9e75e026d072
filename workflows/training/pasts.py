"""Pictures with a random past, clean ones that might be taken for such, and pages that hold both."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from ppsd_dask.codecs.jpeg_model import standard_tables
from ppsd_dask.evaluation.chain import FILTERS, H264, Scale, as_shown, like
from ppsd_dask.solver.dct_cells import coarseness_of
from ppsd_dask.solver.features import Past

from ..pictures import saved
from . import coded, rendered
from .originals import Originals, through_a_lens, with_grain

_MARGIN = 20  # cut off at random, which moves the block grid
_PROBES = (90, 65, 35, 15, 6)


@dataclass(frozen=True)
class WithPast:
    truth: np.ndarray
    image: np.ndarray  # before its last coding
    damaged: np.ndarray  # (H, W) of bool
    past: Past


def _error(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean(np.square(first.astype(np.float32) - second)))


def _equal_jpeg(original: np.ndarray, image: np.ndarray) -> float:
    """The coarseness of the JPEG that is as far from the original."""
    errors = np.maximum.accumulate([_error(original, as_shown(saved(original, "JPEG", quality=q))) for q in _PROBES])
    levels = [np.log(coarseness_of(standard_tables(quality)[0])) for quality in _PROBES]
    return float(np.exp(np.interp(np.log(_error(original, image) + 0.01), np.log(errors + 0.01), levels)))


def _video_frame(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """A key frame, or the third of a camera that pans."""
    drift = random.uniform(-3, 3, 2)
    earlier = [
        np.asarray(Image.fromarray(image).rotate(0.01 + n * 0.3, Image.BICUBIC, translate=tuple(n * drift)))
        for n in ((2, 1) if random.random() < 0.35 else ())
    ]
    preset = str(random.choice(["medium", "medium", "veryfast"]))
    return H264(int(random.integers(29, 48))).play([*earlier, image], preset)[-1]


def _first_coding(random: np.random.Generator, image: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The damaged picture, its coarseness and its blockiness."""
    kind = random.choice(["jpeg", "video", "other"], p=[0.68, 0.2, 0.12])
    if kind == "jpeg":
        quality = round(np.interp(random.random(), (0, 0.05, 0.55, 0.87, 1), (4, 8, 27, 55, 82)))
        layout = {"subsampling": int(random.choice(3, p=[0.1, 0.04, 0.86]))} if image.ndim == 3 else {}
        result = as_shown(saved(image, "JPEG", quality=quality, **layout))
        return result, coarseness_of(standard_tables(quality)[0]), 1
    result = like(image, _video_frame(random, image) if kind == "video" else as_shown(coded.as_other(random, image)))
    return np.ascontiguousarray(result), _equal_jpeg(image, result), 0


def _scaling(random: np.random.Generator, share: float, knots: tuple[float, ...]) -> Scale:
    factor = np.exp(np.interp(random.random(), np.linspace(0, 1, len(knots)), np.log(knots)))
    factor = random.choice([0.5, 0.75, 1.5, 2, 2, 3]) if len(knots) > 2 and random.random() < 0.15 else factor
    kind = str(random.choice(FILTERS, p=[0.38, 0.32, 0.23, 0.03, 0.04]))
    return Scale(float(factor) if random.random() < share else 1.0, kind)


def _mosaic(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """Large, flat pixels, as in a heat map: blocks that no codec made."""
    size = int(random.choice([8, random.integers(3, 17)]))
    small = np.asarray(Image.fromarray(image).reduce(size))
    return small.repeat(size, 0).repeat(size, 1)[: len(image), : image.shape[1]]


def _single(random: np.random.Generator, originals: Originals, side: int, grey: bool, is_clean: bool) -> WithPast:
    first = _scaling(random, 0.62, (0.5, 0.72, 0.85, 1.1, 1.3, 1.5, 1.8, 2.2, 3))
    has_middle = not is_clean and random.random() < 0.15
    second = _scaling(random, 0.5 * has_middle, (0.7, 1.4))
    zoom = first.factor * second.factor
    truth = originals.draw(random, max(64, round((side + _MARGIN + 4) / zoom)), grey=grey)
    if is_clean and random.random() < 0.25:
        truth = with_grain(random, np.atleast_3d(truth), 1.5 * 12 ** random.random()).reshape(truth.shape)
    elif is_clean and random.random() < 0.08:
        truth = _mosaic(random, truth)
    elif random.random() < (0.2 if is_clean else 0.03):
        truth = through_a_lens(random, truth)
    image, coarseness, blockiness = (truth, 8 * 5 ** random.random(), 1) if is_clean else _first_coding(random, truth)
    truth, image = first.apply(truth), first.apply(image)
    if has_middle:
        quality = int(random.integers(40, 92))
        image = as_shown(saved(image, "JPEG", quality=quality))
        coarseness = float(np.hypot(coarseness, coarseness_of(standard_tables(quality)[0])))
        truth, image = second.apply(truth), second.apply(image)
    top, left = random.integers(_MARGIN, size=2) if random.random() < 0.7 else (0, 0)
    window = np.s_[top : top + side, left : left + side]
    return WithPast(
        truth[window], image[window], np.full((side, side), not is_clean), Past(coarseness, zoom, blockiness)
    )


def _on_a_page(random: np.random.Generator, drawn: WithPast, originals: Originals) -> WithPast:
    """Pasted beside clean text or a clean photo, or under a clean caption."""
    side, grey = len(drawn.truth), drawn.truth.ndim == 2
    kind = random.choice(["page", "photo", "caption"], p=[0.68, 0.14, 0.18])
    shown = np.zeros((side, side), bool)
    if kind == "caption":
        letters = rendered.text(random, side).astype(int).sum(axis=2)
        top = random.integers(side - 40)
        shown[:] = True
        shown[top : top + 40] = np.abs(letters - np.median(letters))[top : top + 40] < 150
        page = np.full((side, side, 3), random.choice([0, 255], random.choice([1, 1, 3])), np.uint8)
    else:
        (top, left), (bottom, right) = random.integers(-side // 2, side // 2, 2), random.integers(96, 2 * side, 2)
        shown[max(top, 0) : max(top, 0) + bottom, max(left, 0) : max(left, 0) + right] = True
        draw = (rendered.screenshot, rendered.text, rendered.plot)[random.choice(3, p=[0.5, 0.4, 0.1])]
        page = draw(random, side) if kind == "page" else originals.photo(random, side, grey=grey)
    page, over = (page[..., 1], shown) if grey else (page, shown[..., None])
    truth, image = (np.where(over, each, page) for each in (drawn.truth, drawn.image))
    return WithPast(truth, image, drawn.damaged & (shown | (kind == "caption")), drawn.past)


def draw_with_past(random: np.random.Generator, originals: Originals, side: int, *, is_clean: bool) -> WithPast:
    drawn = _single(random, originals, side, random.random() < 0.2, is_clean)
    return _on_a_page(random, drawn, originals) if random.random() < 0.14 else drawn


def last_file(random: np.random.Generator, image: np.ndarray) -> bytes:
    """As a screenshot tool, a messenger or a website saves it; now and then as any encoder might."""
    image, kind = np.ascontiguousarray(image), random.random()
    if kind < 0.42:
        return saved(image, "PNG", compress_level=0)
    if kind < 0.72:
        quality = round(np.interp(random.random(), (0, 0.35, 0.6, 1), (25, 55, 78, 96)))
        return saved(image, "JPEG", quality=quality, **({"subsampling": 0} if random.random() < 0.1 else {}))
    if kind < 0.84:
        return saved(image, "WEBP", quality=int(random.integers(60, 96)))
    return coded.as_jpeg(random, image) if kind < 0.93 else coded.as_other(random, image)
