"""Seeded crops of the pictures that the networks learn from."""

import functools
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.special import expit

from ppsd_dask.solver.features import TO_LUMA

from ..data import read_image
from .rendered import render

_RENDERED_SHARE = 0.14
_HELD_OUT_EVERY = 16
_SUFFIXES = (".png", ".webp", ".tif", ".tiff", ".bmp", ".ppm", ".pgm")


@functools.lru_cache(1000)
def _read(path: Path) -> np.ndarray:
    return read_image(path, "RGB")


def is_held_out(path: Path) -> bool:
    """By name, so that adding pictures never moves one to the other side."""
    return zlib.crc32(path.stem.encode()) % _HELD_OUT_EVERY == 0


def with_grain(random: np.random.Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    """Film grain or sensor noise: white or clumped, grey or coloured, even or growing with the light."""
    noise = random.normal(0, 1, (*image.shape[:2], 1)) + random.choice([0, 0.4, 1]) * random.normal(0, 1, image.shape)
    if random.random() < 0.5:
        noise = ndimage.gaussian_filter(noise, (*[random.uniform(0.3, 0.8)] * 2, 0))
    weight = np.sqrt((image + 20.0) / 128) if random.random() < 0.3 else 1
    return np.clip(np.rint(image + noise * (sigma / noise.std()) * weight), 0, 255).astype(np.uint8)


def through_a_lens(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """As a microscope or a hologram shows it: faint, with speckle, and with no detail beyond a sharp limit."""
    side, image = len(image), np.atleast_3d(image).astype(np.float32)
    faint = (image - image.mean()) * 0.05 ** random.random() + random.uniform(30, 200)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))[..., None]
    passed = expit((1 - frequency / (0.04 * 7 ** random.random())) * 3 * 10 ** random.random())
    speckle = random.normal(0, 0.5 * 12 ** random.random() / np.sqrt(np.mean(passed**2)), (side, side, 1))
    seen = np.fft.irfft2(np.fft.rfft2(faint + speckle, axes=(0, 1)) * passed, (side, side), axes=(0, 1))
    return np.clip(np.rint(seen), 0, 255).astype(np.uint8).squeeze()


def out_of_focus(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """Soft and of low contrast, with little or no noise, as from a fundus camera or a slide scanner."""
    planes = np.atleast_3d(image).astype(np.float32)
    soft = ndimage.gaussian_filter(planes, (*[0.7 * 5 ** random.random()] * 2, 0))
    mean = soft.mean(axis=(0, 1))
    faint = mean + (soft - mean) * 0.2 ** random.random()
    return with_grain(random, faint, 0.2 * 10 ** random.random()).reshape(image.shape)


def from_film(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """As a scanner or a camera gives it at full size: a little soft, and grainy all over."""
    soft = ndimage.gaussian_filter(np.atleast_3d(image).astype(np.float32), (*[random.uniform(0.3, 0.8)] * 2, 0))
    return with_grain(random, soft, 1.2 * 4 ** random.random()).reshape(image.shape)


def with_soft_chroma(image: np.ndarray, sigma: float) -> np.ndarray:
    """As a camera's colour filter or a film's dyes leave it. The training photos were scaled down, and are sharper."""
    luma = (image @ TO_LUMA)[..., None]
    return np.clip(np.rint(luma + ndimage.gaussian_filter(image - luma, (sigma, sigma, 0))), 0, 255).astype(np.uint8)


@dataclass(frozen=True)
class Originals:
    colour: tuple[Path, ...]
    grey: tuple[Path, ...]

    @classmethod
    def find(cls, folders: list[Path], *, held_out: bool) -> "Originals":
        """About one picture in sixteen is held out for the curve, and at least one is on either side."""
        paths = sorted(path for folder in folders for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
        if len(paths) < 2:
            raise SystemExit(f"{', '.join(map(str, folders))}: training needs at least two lossless pictures")
        colour, grey = [], []
        aside = set(filter(is_held_out, paths))
        if len(aside) in (0, len(paths)):
            aside = {paths[0]}
        for path in paths:
            if (path in aside) == held_out:
                with Image.open(path) as image:
                    # Larger pictures are drawn more often, though not in full proportion.
                    weight = max(1, round((image.width * image.height) ** 0.5 / 256))
                    (grey if image.mode == "L" else colour).extend([path] * weight)
        return cls(tuple(colour or grey), tuple(grey or colour))

    def photo(self, random: np.random.Generator, side: int, *, grey: bool) -> np.ndarray:
        """As RGB, even if `grey` allows a grey one."""
        paths = self.grey if grey and random.random() < 0.5 else self.colour
        image = _read(paths[random.integers(len(paths))])
        zoom = random.choice([1, random.uniform(0.6, 1), random.uniform(1, 1.8)], p=[0.72, 0.1, 0.18])
        needed = min(round(side / zoom), *image.shape[:2])
        top, left = (random.integers(size - needed + 1) for size in image.shape[:2])
        image = np.rot90(image[top : top + needed, left : left + needed], random.integers(4))
        image = np.ascontiguousarray(image[:, :: random.choice([1, -1])])
        if needed != side:
            image = np.asarray(Image.fromarray(image).resize((side, side), Image.LANCZOS))
        if random.random() < 0.15:
            image = image[..., random.permutation(3)]
        # These pictures were scaled down, which took away the grain that film and cameras leave.
        if random.random() < (0.6 if needed < side else 0.22):
            image = with_grain(random, image, 0.7 * 7 ** random.random())
        return image

    def reduced_photo(self, random: np.random.Generator, side: int) -> np.ndarray:
        """Most of a photo, scaled down as datasets hold it."""
        image = _read(self.colour[random.integers(len(self.colour))])
        needed = min(round(side * random.uniform(1.5, 3)), *image.shape[:2])
        top, left = (random.integers(size - needed + 1) for size in image.shape[:2])
        part = np.ascontiguousarray(image[top : top + needed, left : left + needed][:, :: random.choice([1, -1])])
        return np.asarray(Image.fromarray(part).resize((side, side), random.choice([Image.LANCZOS, Image.BICUBIC])))

    def draw(self, random: np.random.Generator, side: int, *, grey: bool) -> np.ndarray:
        """(side, side) if `grey`, else (side, side, 3)."""
        image = render(random, side) if random.random() < _RENDERED_SHARE else self.photo(random, side, grey=grey)
        picture = Image.fromarray(np.ascontiguousarray(image))
        if grey or random.random() < 0.03:
            picture = picture.convert("L")
        return np.asarray(picture if grey else picture.convert("RGB"))
