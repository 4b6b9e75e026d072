"""Coded pictures whose true error is known, to fit and to score the estimate of PSNR on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ppsd_dask.codecs.hevc import Hevc
from ppsd_dask.evaluation.chain import FILTERS, Scale, as_shown, like

from ..chains import after_chain
from ..data import image_paths, read_image
from ..pictures import saved
from ..training import coded, rendered

_FOLDERS = {"train/cid22": 0.56, "train/clic": 0.1, "train/gb82": 0.07, "train/aerial": 0.05, "tune/colour": 0.04}
_FOLDERS |= {"tune/gray": 0.1, "rendered": 0.08}
_SIDE = 256


@dataclass(frozen=True)
class Example:
    kind: str
    original: str  # names the picture, so that those held out are other pictures
    data: bytes
    errors: np.ndarray  # each channel's mean squared error against the first original

    @classmethod
    def of(cls, kind: str, original: str, truth: np.ndarray, data: bytes) -> "Example":
        difference = np.atleast_3d(like(truth, as_shown(data)) - truth.astype(np.float32))
        return cls(kind, original, data, np.square(difference).mean(axis=(0, 1), dtype=np.float64))


def _quality(random: np.random.Generator) -> int:
    return int(random.integers(4, 98))


def _jpeg(random: np.random.Generator, image: np.ndarray) -> bytes:
    return saved(image, "JPEG", quality=_quality(random)) if random.random() < 0.6 else coded.as_jpeg(random, image)


def _webp(random: np.random.Generator, image: np.ndarray) -> bytes:
    return saved(image, "WEBP", quality=_quality(random), method=int(random.choice([2, 4, 4, 4, 4, 6])))


def _avif(random: np.random.Generator, image: np.ndarray) -> bytes:
    layout = "4:0:0" if image.ndim == 2 else str(random.choice(["4:2:0", "4:4:4"], p=[0.8, 0.2]))
    speed = int(random.choice([6, 6, 6, 8, 9]))
    return saved(image, "AVIF", quality=_quality(random), speed=speed, subsampling=layout, max_threads=1)


def _heic(random: np.random.Generator, image: np.ndarray) -> bytes:
    quality = round(np.interp(random.random(), (0, 0.8, 1), (5, 62, 95)))
    layout = {"chroma": 444} if random.random() < 0.1 else {}
    return saved(image, "HEIF", quality=quality, enc_params={"x265:pools": "none", "x265:frame-threads": "1"}, **layout)


def _hevc(random: np.random.Generator, image: np.ndarray) -> bytes:
    return Hevc(int(random.integers(12, 50)), str(random.choice(["veryfast", "medium"]))).encode(image)


def _jpeg2000(random: np.random.Generator, image: np.ndarray) -> bytes:
    ratio = 4 * 30 ** random.random() * (1.6 if image.ndim == 3 else 0.8)
    colour = {"mct": int(random.random() < 0.65)} if image.ndim == 3 else {}
    rate: dict = {"quality_layers": [ratio]}
    if random.random() < 0.4:  # as a slide's tiles are coded, each to the same PSNR
        rate = {"quality_layers": [random.uniform(26, 44)], "quality_mode": "dB", "tile_size": (128, 128)}
    return saved(image, "JPEG2000", irreversible=bool(random.random() < 0.6), **rate, **colour)


CODERS: dict[str, Callable[[np.random.Generator, np.ndarray], bytes]] = {
    "JPEG": _jpeg,
    "WebP": _webp,
    "AVIF": _avif,
    "HEIC": _heic,
    "HEVC": _hevc,
    "JPEG 2000": _jpeg2000,
}


def random_chain(random: np.random.Generator) -> str:
    """A coarse first coding; perhaps a scaling or a crop; and a last file that is mostly finer."""
    quality = int(random.integers(8, 61))
    firsts = f"jpeg:quality={quality}", f"h264:qp={random.integers(30, 45)}", f"webp:quality={quality // 2}"
    scale = f"scale:factor={0.6 * 3.5 ** random.random():.2f},filter={random.choice(FILTERS[:3])}"
    middles = [scale], [f"crop:pixels={random.integers(1, 8)}"], []
    lasts = [], [f"jpeg:quality={random.integers(max(quality, 40), 96)}"], [f"webp:quality={random.integers(70, 96)}"]
    first, middle, last = (random.choice(3, p=p) for p in ((0.8, 0.15, 0.05), (0.55, 0.25, 0.2), (0.35, 0.5, 0.15)))
    return "+".join([firsts[first], *middles[middle], *lasts[last]])


def coded_example(random: np.random.Generator, kind: str, name: str, image: np.ndarray) -> Example:
    """`kind` is one of CODERS, or "past"."""
    if kind == "past":
        return Example.of(kind, name, *after_chain(random_chain(random), image))
    return Example.of(kind, name, image, CODERS[kind](random, image))


def _original(random: np.random.Generator) -> tuple[str, np.ndarray]:
    folder = str(random.choice(list(_FOLDERS), p=list(_FOLDERS.values())))
    if folder == "rendered":
        return f"rendered/{random.integers(1000)}", rendered.render(random, _SIDE)
    paths = image_paths(folder)
    path = paths[random.integers(len(paths))]
    image = read_image(path, "L" if folder == "tune/gray" else "RGB")
    if min(image.shape[:2]) >= 400 and random.random() < 0.1:
        image = Scale(0.7, "lanczos").apply(image)
    top, left = (random.integers(max(side - _SIDE, 0) + 1) for side in image.shape[:2])
    return f"{folder}/{path.name}", image[top : top + _SIDE, left : left + _SIDE]


def training_examples(number: int) -> Iterator[Example]:
    """One original from the training folders, coded in every way."""
    random = np.random.default_rng(number)
    name, image = _original(random)
    kinds = ["JPEG", "JPEG", "WebP", "AVIF", "HEIC", "JPEG 2000", "JPEG 2000", "past", "past"]
    for kind in [*kinds, "HEVC"] if number % 3 == 0 else kinds:
        yield coded_example(random, kind, name, np.ascontiguousarray(image))
