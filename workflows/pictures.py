"""Pictures to score on that need no data folder: scikit-image's photos, and generated drawings and text."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_INKS = ("red", "lime", "blue", "yellow", "cyan", "magenta", "black", "white", "orange", "navy")


def saved(image: np.ndarray, kind: str, **options) -> bytes:
    if kind == "HEIF":
        import pillow_heif

        pillow_heif.register_heif_opener()
    stream = io.BytesIO()
    Image.fromarray(image).save(stream, kind, **options)
    return stream.getvalue()


def decoded(data: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(data)))


def colour_photos() -> dict[str, np.ndarray]:
    from skimage import data

    photos = {name: getattr(data, name)() for name in ("astronaut", "coffee", "chelsea")}
    return photos | {"motorcycle": data.stereo_motorcycle()[0]}


def drawing(seed: int, side: int = 256, *, smooth: bool = False) -> np.ndarray:
    """Saturated shapes and thin lines on white; `smooth` gives them anti-aliased edges."""
    random, scale = np.random.default_rng(seed), 4 if smooth else 1
    image = Image.new("RGB", (side * scale,) * 2, "white")
    pen = ImageDraw.Draw(image)
    for number in range(18):
        corner, size = random.integers(0, side * 3 // 4, 2), random.integers(side // 16, side // 3, 2)
        box, ink = ((np.concatenate([corner, corner + size]) * scale).tolist(), _INKS[random.integers(len(_INKS))])
        if number % 3 == 2:
            pen.line(box, ink, scale * int(random.integers(1, 4)))
        else:
            (pen.rectangle, pen.ellipse)[number % 3](box, ink, "black" if number % 2 else None, scale)
    return np.asarray(image.reduce(scale))


def text(size: int, inks: tuple[str, ...] = ("black",), paper: str = "white", *, smooth: bool = True) -> np.ndarray:
    image, random = Image.new("RGB", (320, 240), paper), np.random.default_rng(size)
    pen = ImageDraw.Draw(image)
    pen.fontmode = "L" if smooth else "1"
    for number, top in enumerate(range(4, 240, size + size // 3)):
        line = "".join(random.choice(list("etaoinshrdlucmfwypvbgkTHEAS    "), 70))
        pen.text((5, top), line, inks[number % len(inks)], ImageFont.load_default(size))
    return np.asarray(image)


def graphics() -> dict[str, np.ndarray]:
    rows, columns = np.mgrid[:240, :320]
    return {
        "drawing": drawing(1),
        "smooth drawing": drawing(2, smooth=True),
        "black text": text(13)[..., 0],
        "bilevel text": text(11, smooth=False)[..., 0],
        "coloured text": text(14, ("red", "blue", "green", "black")),
        "red text on blue": text(18, ("red", "yellow"), "blue"),
        "red text on green": text(16, ("red",), "green"),  # the two have the same luma
        "chart": np.where(((rows % 20 == 3) | (columns % 20 == 5))[..., None], np.uint8(200), drawing(3, 320)[:240]),
        "gradient": np.dstack([rows, columns * 0.7, 255 - rows]).astype(np.uint8),
    }
