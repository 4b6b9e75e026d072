"""Seeded crops of the tuning images."""

import functools

import numpy as np
from PIL import Image

from ..data import DATA, image_paths, read_image
from ..training.originals import Originals


def spread_evenly(seed: int) -> float:
    """A number in [0, 1) such that any run of seeds covers the range."""
    return seed * 0.6180339887 % 1


def crop(seed: int, side: int, *, colour: bool) -> np.ndarray:
    random = np.random.default_rng(seed)
    paths = image_paths("tune/colour" if colour or random.random() < 0.35 else "tune/gray")
    image = read_image(paths[random.integers(len(paths))], "RGB" if colour else "L")
    if colour and random.random() < 0.5:
        # The McMaster pictures are far more saturated than most photos.
        grey = image @ np.array([0.299, 0.587, 0.114])[:, None]
        image = np.rint(grey + random.uniform(0.3, 0.8) * (image - grey)).astype(np.uint8)
    top, left = (random.integers(size - side + 1) for size in image.shape[:2])
    image = np.rot90(image[top : top + side, left : left + side], random.integers(4))
    if random.random() < 0.4:
        # The tuning images were scaled down, which took away the grain that real photos have.
        grain = random.normal(0, random.uniform(1, 4), image.shape[:2])
        image = np.clip(np.rint(image + (grain[..., None] if colour else grain)), 0, 255).astype(np.uint8)
    return np.ascontiguousarray(image)


@functools.cache
def _originals() -> Originals:
    return Originals.find([DATA / "train", DATA / "tune"], held_out=False)


def training_crop(seed: int, side: int) -> np.ndarray:
    """In colour, of the photos that the networks learn from."""
    return np.ascontiguousarray(_originals().photo(np.random.default_rng(seed), side, grey=False))


def varied_crop(seed: int, *, colour: bool) -> np.ndarray:
    """Every third crop is enlarged: a camera's pixels hold less detail each than the tuning images' do."""
    side = 256 if colour else 176
    if seed % 3:
        return crop(seed, side, colour=colour)
    enlarged = np.asarray(Image.fromarray(crop(seed, side * 5 // 8, colour=colour)).resize((side, side), Image.LANCZOS))
    random = np.random.default_rng(seed)
    grain = random.normal(0, random.uniform(0.5, 3), (side, side, 1) if colour else (side, side))
    return np.clip(np.rint(enlarged + grain), 0, 255).astype(np.uint8)
