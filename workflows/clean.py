"""Clean pictures that might be taken for damaged ones. The right answer for each is no change."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageFilter

from ppsd_dask.evaluation.chain import FILTERS, Scale

from . import pictures
from .training import rendered
from .training.originals import with_grain


def _crop(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    height, width = (min(side, int(random.choice([128, 192, 256, 384, 512]))) for side in image.shape[:2])
    top, left = (random.integers(room + 1) for room in np.subtract(image.shape[:2], (height, width)))
    return image[top : top + height, left : left + width]


def _scaled(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    factor = float(random.choice([0.5, 0.7, 0.8, 1.3, 1.4, 1.5, 2, 3]))
    return Scale(factor, str(random.choice(FILTERS, p=[0.4, 0.3, 0.2, 0.05, 0.05]))).apply(image)


def _plot(random: np.random.Generator) -> np.ndarray:
    canvas = FigureCanvasAgg(Figure((5, 4), dpi=int(random.integers(70, 130))))
    axes, kind = canvas.figure.subplots(), random.integers(4)
    field = random.normal(size=(int(random.integers(12, 60)),) * 2).cumsum(axis=0).cumsum(axis=1)
    (axes.plot, axes.imshow, axes.contourf, lambda values: axes.scatter(values, values.T, 6, values))[kind](field)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _period_of_eight(random: np.random.Generator, photo: np.ndarray) -> np.ndarray:
    motif = random.normal(0, random.uniform(2, 40), (8, 8, 1))
    ground = (np.full((384, 384, 3), 128), photo)[random.integers(2)]
    noise = random.normal(0, random.choice([0, 1, 3]), ground.shape)
    pattern = np.tile(motif, (len(ground) // 8 + 1, ground.shape[1] // 8 + 1, 1))[: len(ground), : ground.shape[1]]
    return np.clip(np.rint(ground + pattern + noise), 0, 255).astype(np.uint8)


def screentone(random: np.random.Generator, photo: np.ndarray) -> np.ndarray:
    """Grey, as a comic prints it: dots or lines on a turned lattice, in flat tones or those of the photo."""
    fineness, period = int(random.choice([1, 2, 3])), random.uniform(3, 10)
    angle = np.radians(random.choice([45, 45, 0, random.uniform(0, 90)]))
    period = round(period) * (2**0.5 if angle else 1) if random.random() < 0.4 else period
    tones = (
        Image.fromarray(photo[:320, :320]).convert("L").filter(ImageFilter.GaussianBlur(int(random.choice([0, 3, 8]))))
    )
    tone = np.asarray(tones.resize((tones.width * fineness, tones.height * fineness), Image.Resampling.BICUBIC)) / 255
    tone = np.rint(tone * 4) / 4 if random.random() < 0.6 else tone
    rows, columns = np.indices(tone.shape) * (2 * np.pi / (period * fineness))
    waves = np.cos(rows * np.cos(angle) + columns * np.sin(angle))
    waves = (waves + np.cos(rows * np.sin(angle) - columns * np.cos(angle))) / 2 if random.random() < 0.8 else waves
    return np.asarray(Image.fromarray(np.uint8(255 * (2 * tone - 1 > 0.98 * waves))).reduce(fineness))


def video_frame(image: np.ndarray, scale: int) -> bytes:
    """A frame of Motion JPEG, by FFmpeg's encoder, whose table is MPEG's. `scale` runs from 2 to 31."""
    import av

    encoder = av.CodecContext.create("mjpeg", "w")
    encoder.height, encoder.width = image.shape[:2]
    encoder.pix_fmt, encoder.time_base, encoder.qmin, encoder.qmax = "yuvj420p", Fraction(1, 25), scale, scale
    return bytes(encoder.encode(av.VideoFrame.from_ndarray(image, format="rgb24"))[0])


def clean_pictures(photos: Sequence[np.ndarray], count: int, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each with its kind. `photos` are RGB or grey."""
    random = np.random.default_rng(seed)

    def grainy(photo: np.ndarray) -> np.ndarray:
        return with_grain(random, np.atleast_3d(photo), random.uniform(2, 12)).reshape(photo.shape)

    def in_colour(photo: np.ndarray) -> Image.Image:
        return Image.fromarray(photo).convert("RGB")

    kinds = {
        "photo": lambda photo: photo,
        "scaled photo": lambda photo: _scaled(random, photo),
        "grain": grainy,
        "scaled grain": lambda photo: _scaled(random, grainy(photo)),
        "dithered": lambda photo: np.asarray(in_colour(photo).convert(str(random.choice(["1", "P"]))).convert("RGB")),
        "pixel art": lambda photo: Scale(int(random.choice([4, 8, 8])), "nearest").apply(
            Scale(0.125, "box").apply(photo)
        ),
        "text": lambda _: pictures.text(int(random.integers(9, 24)), ("black", "navy"), smooth=random.random() < 0.8),
        "plot": lambda _: _plot(random),
        "rendered": lambda _: rendered.render(random, 384),
        "smooth map": lambda _: rendered.smooth_map(random, 384),
        "soft mask": lambda _: rendered.soft_mask(random, 384)[..., 0],
        "label grid": lambda _: rendered.label_grid(random, 384),
        "period of 8": lambda photo: _period_of_eight(random, np.asarray(in_colour(photo))),
    }
    order = [*list(kinds)[:4], *kinds, "rendered", "scaled photo"]
    for number in range(count):
        kind = order[number % len(order)]
        yield kind, np.ascontiguousarray(_crop(random, kinds[kind](photos[random.integers(len(photos))])))
