"""Files with a past, made by chains of codecs and scalings, each with its first original."""

import io

import numpy as np
from PIL import Image

from ppsd_dask.codecs.base import FileCodec
from ppsd_dask.evaluation.chain import follow, parse_chain
from ppsd_dask.geometry import Box

from . import pictures

_TEN_SAVES = "+".join(f"jpeg:quality={each}+crop:pixels=1" for each in (78, 70, 85, 74, 82, 71, 80, 76, 84, 72))
# Each with the value of --assume-quality that suits it.
CHAINS = {
    "quality 20, scaled by 1.4, PNG": ("jpeg:quality=20+scale:factor=1.4", 20),
    "quality 20, scaled by 2, PNG": ("jpeg:quality=20+scale:factor=2", 20),
    "quality 20, scaled by 0.8, 88": ("jpeg:quality=20+scale:factor=0.8,filter=lanczos+jpeg:quality=88", 20),
    "quality 20, WebP 85": ("jpeg:quality=20+webp:quality=85", 20),
    "H.264 at QP 38, PNG": ("h264:qp=38", 25),
    "quality 40, scaled by 0.8, 60, then 80": ("jpeg:quality=40+scale:factor=0.8+jpeg:quality=60+jpeg:quality=80", 30),
    "quality 10, cropped by 4, 50": ("jpeg:quality=10+crop:pixels=4+jpeg:quality=50", 10),
    "quality 30, cropped by 4, 30": ("jpeg:quality=30+crop:pixels=4+jpeg:quality=30", 30),
    "quality 20, then 60 on the same grid": ("jpeg:quality=20+jpeg:quality=60", 20),
    "quality 30, then 90 on the same grid": ("jpeg:quality=30+jpeg:quality=90", 30),
    "quality 70, then 95 on the same grid": ("jpeg:quality=70+jpeg:quality=95", 70),
    "quality 50, scaled by 0.9, 75, then 96": ("jpeg:quality=50+scale:factor=0.9+jpeg:quality=75+jpeg:quality=96", 40),
    "ten saves at 70 to 85, each cropped by 1, then 90": (f"{_TEN_SAVES}+jpeg:quality=90", 30),
    "quality 40, cropped by 3, 75, then 95": ("jpeg:quality=40+crop:pixels=3+jpeg:quality=75+jpeg:quality=95", 35),
}


def after_chain(chain: str, original: np.ndarray) -> tuple[np.ndarray, bytes]:
    """The original scaled and cropped alike, and the file that the chain ends in."""
    *steps, last = parse_chain(chain)
    image, truth = follow(tuple(steps if isinstance(last, FileCodec) else [*steps, last]), original)
    return truth, last.encode(image) if isinstance(last, FileCodec) else pictures.saved(image, "PNG", compress_level=1)


def with_palette(image: np.ndarray, kind: str = "PNG", colours: int = 256, *, is_dithered: bool = False) -> bytes:
    picture, stream = Image.fromarray(image).convert("RGB"), io.BytesIO()
    indexed = picture.quantize(colours)
    (picture.quantize(palette=indexed) if is_dithered else indexed).save(stream, kind)
    return stream.getvalue()


def screenshot(original: np.ndarray, chain: str, seed: int) -> tuple[np.ndarray, bytes, Box]:
    """A page of clean text with a damaged picture in it: its truth, its PNG, and where the picture lies."""
    random = np.random.default_rng(seed)
    image, truth = follow(parse_chain(chain), original[:360, :400])
    (top, left), (height, width) = random.integers(20, 150, 2).tolist(), image.shape[:2]
    paper, ink = (("white", "black"), ("#202124", "#e8eaed"), ("#f3f0e8", "navy"))[seed % 3]
    page = np.tile(pictures.text(int(random.integers(11, 18)), (ink,), paper), (4, 4, 1))[: height + 220, : width + 380]
    box, gap = Box(top, left, top + height, left + width), int(random.integers(4, 20))
    page[top - gap : box.bottom + gap, left - gap : box.right + gap] = page[0, 0]
    pages = [page.copy(), page]
    pages[0][box.slices], pages[1][box.slices] = truth, image
    return pages[0], pictures.saved(pages[1], "PNG", compress_level=1), box
