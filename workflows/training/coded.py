"""Code a picture as some real encoder might, at a random setting."""

import numpy as np
from PIL import JpegPresets

from ppsd_dask.codecs.hevc import Hevc
from ppsd_dask.codecs.jpeg_model import spectrum_of, standard_tables
from ppsd_dask.kernels.block_dct import inverse_block_dct
from ppsd_dask.solver.features import TO_LUMA

from ..pictures import decoded, saved

_PHOTOSHOP = [each["quantization"] for each in JpegPresets.presets.values()]


def jpeg_quality(random: np.random.Generator) -> int:
    return round(np.interp(random.random(), (0, 0.05, 0.3, 0.62, 0.88, 0.97, 1), (2, 8, 18, 45, 80, 94, 99)))


def _unusual_tables(random: np.random.Generator, quality: int) -> list[list[int]]:
    """As Photoshop, mozjpeg, cameras and video encoders choose them."""
    standard = standard_tables(quality)
    radius = np.hypot(*np.mgrid[:8, :8])
    rising = standard[0, :2, :2].mean() * (1 + random.uniform(0, 1) * radius ** random.uniform(1, 1.7) / 2)
    tables = (
        np.array([rising, rising * random.uniform(1, 1.5)]),
        np.reshape(_PHOTOSHOP[random.integers(len(_PHOTOSHOP))], (2, 8, 8)) * random.choice([1, 1, 2]),
        standard[[0, 0]],
    )[random.choice(3, p=[0.6, 0.25, 0.15])]
    return np.clip(np.rint(tables), 1, 255).astype(int).reshape(2, 64).tolist()


def as_jpeg(random: np.random.Generator, image: np.ndarray) -> bytes:
    quality = jpeg_quality(random)
    options = {"quality": quality} if random.random() < 0.85 else {"qtables": _unusual_tables(random, quality)}
    if image.ndim == 3:
        layouts = {"subsampling": 2}, {"subsampling": 1}, {"subsampling": 0}, {"subsampling": 0, "keep_rgb": True}
        options |= layouts[random.choice(4, p=[0.7, 0.08, 0.13, 0.09])]
    return saved(image, "JPEG", **options)


def as_thinned_jpeg(random: np.random.Generator, image: np.ndarray) -> bytes:
    """As mozjpeg and Guetzli save: they drop many small coefficients that plain rounding would keep."""
    quality = int(random.integers(45, 95))
    tables = _unusual_tables(random, quality) if random.random() < 0.8 else standard_tables(quality).reshape(2, 64)
    luma = (image @ TO_LUMA if image.ndim == 3 else image).astype(np.float32)
    spectrum = spectrum_of(luma)
    limits = random.uniform(0.5, random.uniform(0.7, 2), spectrum.shape) * np.reshape(tables[0], (8, 8))
    limits[..., 0, 0] = 0
    dropped = inverse_block_dct(np.where(np.abs(spectrum) < limits, spectrum, 0).astype(np.float32))
    thinned = np.clip(np.rint(np.atleast_3d(image) - dropped[..., None]), 0, 255).astype(np.uint8)
    return saved(thinned.reshape(image.shape), "JPEG", qtables=np.array(tables, int).tolist())


def from_a_camera(random: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """An original that was itself a fine JPEG, on the same grid or since cropped."""
    shift = random.integers(16, size=2) * (random.random() < 0.6)
    padded = np.pad(image, [(shift[0], 0), (shift[1], 0), (0, 0)][: image.ndim], mode="symmetric")
    file = saved(padded, "JPEG", quality=int(random.integers(72, 97)), subsampling=int(random.choice([0, 1, 2, 2])))
    return np.ascontiguousarray(decoded(file)[shift[0] :, shift[1] :])


def as_jpeg2000(random: np.random.Generator, image: np.ndarray) -> bytes:
    ratio = 5 * 14 ** random.random() * (1.6 if image.ndim == 3 else 0.8)
    colour = {"mct": int(random.random() < 0.6)} if image.ndim == 3 else {}
    return saved(image, "JPEG2000", quality_layers=[ratio], irreversible=bool(random.random() < 0.6), **colour)


def as_webp(random: np.random.Generator, image: np.ndarray) -> bytes:
    return saved(image, "WEBP", quality=int(random.integers(0, 93)), method=int(random.choice([2, 4, 4, 4, 6])))


def as_avif(random: np.random.Generator, image: np.ndarray) -> bytes:
    layout = "4:0:0" if image.ndim == 2 else str(random.choice(["4:2:0", "4:4:4"], p=[0.8, 0.2]))
    quality, speed = int(random.integers(5, 85)), int(random.choice([5, 6, 6, 6, 8, 9]))
    return saved(image, "AVIF", quality=quality, speed=speed, subsampling=layout, max_threads=1)


def as_heic(random: np.random.Generator, image: np.ndarray) -> bytes:
    preset = {"preset": str(random.choice(["veryfast", "medium"]))} if random.random() < 0.3 else {}
    layout = {"chroma": 444} if random.random() < 0.1 else {}
    encoder = preset | {"x265:pools": "none", "x265:frame-threads": "1"}
    return saved(image, "HEIF", quality=int(random.integers(8, 62)), enc_params=encoder, **layout)


def as_hevc(random: np.random.Generator, image: np.ndarray) -> bytes:
    return Hevc(int(random.integers(22, 48)), str(random.choice(["veryfast", "medium", "medium"]))).encode(image)


def as_other(random: np.random.Generator, image: np.ndarray) -> bytes:
    coders = as_jpeg2000, as_webp, as_avif, as_heic, as_hevc
    return coders[random.choice(5, p=[0.3, 0.2, 0.25, 0.2, 0.05])](random, image)
