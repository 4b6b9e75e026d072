"""Images with a random compression history, clean ones that might be taken for such, and pages that hold both."""

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageFilter

from ppsd_dask.codecs.jpeg_model import standard_tables
from ppsd_dask.evaluation.chain import FILTERS, H264, Scale, as_shown, like
from ppsd_dask.solver.dct_cells import coarseness_of
from ppsd_dask.solver.features import Past

from ..clean import screentone, video_frame
from ..pictures import saved
from . import coded, rendered
from .originals import Originals, through_a_lens, with_grain, with_soft_chroma

_MARGIN = 20  # cut off at random, which moves the block grid
_PROBES = (95, 85, 65, 35, 15, 6)
_CARTOON_SHARE = 0.1


@dataclass(frozen=True)
class WithPast:
    truth: np.ndarray
    image: np.ndarray  # before its last coding
    damaged: np.ndarray  # (H, W) of bool
    past: Past


def squared_error(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean(np.square(first.astype(np.float32) - second)))


def _equal_jpeg(original: np.ndarray, image: np.ndarray) -> float:
    """Return the coarseness of the JPEG that is as far from the original."""
    errors = [squared_error(original, as_shown(saved(original, "JPEG", quality=each))) for each in _PROBES]
    levels = [np.log(coarseness_of(standard_tables(quality)[0])) for quality in _PROBES]
    known = np.log(np.maximum.accumulate(errors) + 0.01)
    return float(np.exp(np.interp(np.log(squared_error(original, image) + 0.01), known, levels)))


def _video_frame(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """Return a key frame, or a predicted one of a camera that pans."""
    drift = random.uniform(-3, 3, 2)
    earlier = [
        np.asarray(Image.fromarray(image).rotate(0.01 + n * 0.3, Image.BICUBIC, translate=tuple(n * drift)))
        for n in range(random.choice([0, 2, 4], p=[0.5, 0.3, 0.2]), 0, -1)
    ]
    preset = str(random.choice(["medium", "veryfast"]))
    return like(image, H264(int(random.integers(27, 47))).play([*earlier, image], preset)[-1])


def _as_gif(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """A crop gets fewer colours than a whole image, which shares its 256 among more things."""
    picture = Image.fromarray(image).convert("RGB")
    if random.random() < 0.15:
        return like(image, np.asarray(picture.convert("P").convert("RGB")))
    palette = picture.quantize(int(24 * 8 ** random.random()), Image.Quantize(random.choice([0, 2])))
    return like(
        image, np.asarray((picture.quantize(palette=palette) if random.random() < 0.8 else palette).convert("RGB"))
    )


def _first_coding(random: np.random.Generator, image: np.ndarray, finest: int) -> tuple[np.ndarray, Past]:
    kind = random.choice(["jpeg", "video", "other"], p=[0.76, 0.15, 0.09])
    if kind == "jpeg":
        quality = round(np.interp(random.random(), (0, 0.04, 0.38, 0.68, 1), (4, 8, 27, 55, finest)))
        layout = {"subsampling": int(random.choice(3, p=[0.1, 0.04, 0.86]))} if image.ndim == 3 else {}
        return as_shown(saved(image, "JPEG", quality=quality, **layout)), Past(
            coarseness_of(standard_tables(quality)[0])
        )
    result = _video_frame(random, image) if kind == "video" else like(image, as_shown(coded.as_other(random, image)))
    return np.ascontiguousarray(result), Past(_equal_jpeg(image, result), blockiness=0)


def _saved_again(random: np.random.Generator, image: np.ndarray, shift: np.ndarray, quality: int) -> np.ndarray:
    """The block grid is moved by `shift`, as a crop would move it."""
    padded = np.pad(image, [(shift[0], 0), (shift[1], 0), (0, 0)][: image.ndim], mode="symmetric")
    kind = "WEBP" if random.random() < 0.07 else "JPEG"
    result = like(padded, as_shown(saved(padded, kind, quality=quality)))
    return np.ascontiguousarray(result[shift[0] :, shift[1] :])


def _scaling(random: np.random.Generator, share: float, knots: tuple[float, ...]) -> Scale:
    factor = np.exp(np.interp(random.random(), np.linspace(0, 1, len(knots)), np.log(knots)))
    factor = random.choice([0.5, 0.75, 1.5, 2, 2, 3]) if len(knots) > 2 and random.random() < 0.15 else factor
    kind = str(random.choice(FILTERS, p=[0.38, 0.32, 0.23, 0.03, 0.04]))
    return Scale(float(factor) if random.random() < share else 1.0, kind)


def _sharpened(random: np.random.Generator, images: list[np.ndarray]) -> list[np.ndarray]:
    mask = ImageFilter.UnsharpMask(random.uniform(0.6, 2.5), int(random.integers(30, 150)), 0)
    return [np.asarray(Image.fromarray(each).filter(mask)) for each in images]


def _mosaic(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """Large, flat pixels, as in a heat map: blocks that no codec made."""
    size = int(random.choice([8, random.integers(3, 17)]))
    small = np.asarray(Image.fromarray(image).reduce(size))
    return small.repeat(size, 0).repeat(size, 1)[: len(image), : image.shape[1]]


def _in_layout(image: np.ndarray, grey: bool) -> np.ndarray:
    return np.asarray(Image.fromarray(np.ascontiguousarray(image)).convert("L" if grey else "RGB"))


def _original(random: np.random.Generator, originals: Originals, side: int, grey: bool) -> np.ndarray:
    if random.random() < _CARTOON_SHARE:
        return _in_layout(rendered.cartoon(random, side), grey)
    image = originals.draw(random, side, grey=grey)
    return with_soft_chroma(image, random.uniform(0.4, 1.5)) if not grey and random.random() < 0.2 else image


def _clean(random: np.random.Generator, originals: Originals, side: int, grey: bool) -> np.ndarray:
    """Half are of the kinds that have been taken for damaged."""
    shares = {"plain": 0.5, "grain": 0.12, "lens": 0.07, "mosaic": 0.04, "map": 0.15, "overlay": 0.03}
    shares |= {"screentone": 0.04, "pattern": 0.05}
    kind = random.choice(list(shares), p=list(shares.values()))
    if kind == "map":
        return _in_layout(rendered.MAPS[random.integers(len(rendered.MAPS))](random, side), grey)
    if kind == "pattern":
        return _in_layout((rendered.texture, rendered.pixel_art)[random.integers(2)](random, side), grey)
    image = _original(random, originals, side, grey)
    if kind == "grain":
        return with_grain(random, np.atleast_3d(image), 1.5 * 12 ** random.random()).reshape(image.shape)
    if kind == "overlay":
        return image // 2 + _in_layout(rendered.smooth_map(random, side), grey) // 2
    if kind == "screentone" and side <= 320:
        return _in_layout(screentone(random, image), grey)
    return through_a_lens(random, image) if kind == "lens" else _mosaic(random, image) if kind == "mosaic" else image


def _shared(random: np.random.Generator, truth: np.ndarray, scalings: list[Scale], saves: int) -> tuple:
    """Return the truth, what sharing made of it, and that history. Scaling and sharpening are not damage."""
    image, past = _first_coding(random, truth, 90 if saves else 85)
    images = [truth, image, image]  # the second has the first coding's damage alone
    images = [scalings[0].apply(each) for each in images]
    lowest, shift, walk = int(random.choice([35, 55, 70, 70, 80])), np.zeros(2, int), random.integers(3)
    for number in range(saves):
        shift = (shift, (shift + 1) % 16, random.integers(16, size=2))[walk]
        images[2] = _saved_again(random, images[2], shift, int(random.integers(lowest, min(lowest + 30, 96))))
        if number == saves // 2:
            images = [scalings[1].apply(each) for each in images]
    if random.random() < 0.12:
        images = _sharpened(random, images)
    if random.random() < 0.08:
        images[2] = with_grain(random, np.atleast_3d(images[2]), 1.2 * 5 ** random.random()).reshape(images[2].shape)
    if random.random() < 0.1:
        images[2] = _as_gif(random, images[2])
    truth, first, image = images
    growth = np.clip((squared_error(truth, image) + 1) / (squared_error(truth, first) + 1), 1, 12)
    coarseness = min(past.coarseness * growth**0.9, max(past.coarseness, 60))
    return truth, image, replace(past, coarseness=float(coarseness), zoom=scalings[0].factor * scalings[1].factor)


def _single(random: np.random.Generator, originals: Originals, side: int, grey: bool, is_clean: bool) -> WithPast:
    saves = 0 if is_clean else int(random.choice([0, 1, 2, 3, 5, 10], p=[0.5, 0.2, 0.1, 0.07, 0.06, 0.07]))
    first = _scaling(random, 0.45, (0.5, 0.72, 0.85, 0.95, 1.1, 1.3, 1.5, 1.8, 2.2, 3))
    second = _scaling(random, 0.35 * (saves > 0), (0.7, 1.4))
    size = max(64, round((side + _MARGIN + 4) / (first.factor * second.factor)))
    if is_clean:
        images = [first.apply(_clean(random, originals, size, grey))]
        truth = image = (_sharpened(random, images) if random.random() < 0.1 else images)[0]
        past = Past(4 * 4 ** random.random(), first.factor)
    else:
        truth, image, past = _shared(random, _original(random, originals, size, grey), [first, second], saves)
    top, left = random.integers(_MARGIN, size=2) if random.random() < 0.65 else (0, 0)
    window = np.s_[top : top + side, left : left + side]
    return WithPast(truth[window], image[window], np.full((side, side), not is_clean), past)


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
    drawn = _single(random, originals, side, random.random() < 0.17, is_clean)
    return _on_a_page(random, drawn, originals) if random.random() < 0.12 else drawn


def last_file(seed: int, image: np.ndarray) -> bytes:
    """Save as a screenshot tool, a messenger or a website does; now and then as any encoder might."""
    random, image = np.random.default_rng(seed), np.ascontiguousarray(image)
    kind = random.random()
    if kind < 0.24:
        return saved(image, "PNG", compress_level=0)
    if kind < 0.66:
        quality = round(np.interp(random.random(), (0, 0.25, 0.5, 1), (20, 55, 78, 98)))
        return saved(image, "JPEG", quality=quality, **({"subsampling": 0} if random.random() < 0.15 else {}))
    if kind < 0.75:
        return saved(image, "WEBP", quality=int(random.integers(50, 96)))
    if kind < 0.8:
        return coded.as_thinned_jpeg(random, image)
    if kind < 0.82 and image.ndim == 3:
        return video_frame(image, int(random.integers(2, 20)))
    return coded.as_jpeg(random, image) if kind < 0.89 else coded.as_other(random, image)
