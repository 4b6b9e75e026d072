"""Seeded pictures that are not photos: text, drawings, screenshots, plots, maps, patterns and specimens."""

import functools
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

_LETTERS = list("eeeettaaooiinnsshhrrdlcumwfgypbvkjxqzETAOINSHRDLCMW0123456789.,:-()/%")


@functools.cache
def _font_files() -> list[Path]:
    """Matplotlib's, so that every machine renders the same pictures."""
    files = sorted(Path(matplotlib.get_data_path(), "fonts", "ttf").glob("*.ttf"))
    wanted = ("DejaVu", "STIXGeneral", "cmr", "cmss", "cmtt", "cmb")
    return [file for file in files if file.name.startswith(wanted) and "Display" not in file.name]


def _font(random: np.random.Generator, size: int):
    files = _font_files()
    choice = random.integers(len(files) + 3)
    return ImageFont.truetype(files[choice], size) if choice < len(files) else ImageFont.load_default(size)


def _ink(random: np.random.Generator) -> tuple[int, ...]:
    kinds = (
        random.integers(0, 256, 3),
        random.choice([0, 128, 255], 3, p=[0.45, 0.1, 0.45]),
        random.integers(170, 256, 3),
        np.repeat(random.integers(0, 256), 3),
    )
    return tuple(kinds[random.choice(4, p=[0.4, 0.3, 0.15, 0.15])].tolist())


def _paper_and_ink(random: np.random.Generator) -> tuple[tuple[int, ...], tuple[int, ...]]:
    light, dark = (int(random.integers(225, 256)),) * 3, (int(random.integers(0, 60)),) * 3
    white, black = (255,) * 3, (0,) * 3
    pairs = (white, black), (light, dark), (dark, light), (white, _ink(random)), (_ink(random), _ink(random))
    return pairs[random.choice(5, p=[0.3, 0.2, 0.1, 0.15, 0.25])]


def _write(random: np.random.Generator, pen, box, ink, size: int) -> None:
    font, (left, top, right, bottom) = _font(random, size), box
    for line in range(top, bottom - size // 2, int(size * random.uniform(1.1, 1.8))):
        words = ("".join(random.choice(_LETTERS, random.integers(1, 9))) for _ in range((right - left) // size // 2))
        pen.text((left, line), " ".join(words), _ink(random) if random.random() < 0.1 else ink, font)


def text(random: np.random.Generator, side: int) -> np.ndarray:
    paper, ink = _paper_and_ink(random)
    image = Image.new("RGB", (side, side), paper)
    pen = ImageDraw.Draw(image)
    pen.fontmode = "1" if random.random() < 0.2 else "L"
    _write(random, pen, (int(random.integers(-8, 20)), -4, 2 * side, side), ink, int(8 * 5 ** random.random() ** 1.5))
    return np.asarray(image)


def scanned_text(random: np.random.Generator, side: int) -> np.ndarray:
    page = ndimage.rotate(text(random, side).astype(np.float32), random.normal(0, 2), reshape=False, mode="reflect")
    page = ndimage.gaussian_filter(page, (*[random.uniform(0.3, 1)] * 2, 0)) * 0.75 + 25
    page *= 1 + 0.08 * _field(random, side, 40)[..., None]
    return _bytes(page + random.normal(0, random.uniform(0.5, 5), (side, side, 1)))


def drawing(random: np.random.Generator, side: int) -> np.ndarray:
    scale = int(random.choice([1, 3, 3]))
    image = Image.new("RGB", (side * scale,) * 2, _paper_and_ink(random)[0])
    pen = ImageDraw.Draw(image)
    for _ in range(random.integers(4, 40)):
        corner, size = random.integers(-side // 8, side, 2), random.integers(4, side // 2, 2)
        box, width = (np.concatenate([corner, corner + size]) * scale).tolist(), int(random.integers(1, 4 * scale))
        points = ((corner + random.normal(0, side / 6, (random.integers(3, 7), 2))) * scale).ravel().tolist()
        outline = (None, (0, 0, 0), _ink(random))[random.integers(3)]
        match random.integers(5):
            case 0:
                pen.rectangle(box, _ink(random), outline, width)
            case 1:
                pen.ellipse(box, _ink(random), outline, width)
            case 2:
                pen.polygon(points, _ink(random), outline)
            case 3:
                pen.line(points, _ink(random), width)
            case _:
                pen.arc(box, *random.uniform(0, 360, 2), _ink(random), width)
    return np.asarray(image.reduce(scale))


def _curve(random: np.random.Generator, centre: np.ndarray, radius: float) -> np.ndarray:
    """Return the (x, y) points of a smooth closed curve."""
    angles = np.linspace(0, 2 * np.pi, 90)
    waves = sum(random.normal(0, 0.3 / k) * np.cos(k * angles + random.uniform(0, 7)) for k in range(2, 7))
    stretch = np.exp(random.normal(0, 0.4, 2))
    return centre + radius * stretch * np.exp(waves)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def cartoon(random: np.random.Generator, side: int) -> np.ndarray:
    """Flat colours with a darker shadow each, and outlines and strokes in ink."""
    scale = 3
    size = side * scale
    ground = gradient(random, side) if random.random() < 0.3 else np.full((side, side, 3), _ink(random), np.uint8)
    image = Image.fromarray(ground).resize((size, size), Image.Resampling.BILINEAR)
    pen, ink = ImageDraw.Draw(image), tuple(random.integers(0, 70, 3).tolist())
    palette, width = random.integers(60, 256, (6, 3)), scale * 0.7 * 5 ** random.random()
    for radius in np.sort(scale * 3 * 30 ** random.random(int(random.integers(6, 14 + side // 6))))[::-1]:
        centre, colour = random.uniform(0, size, 2), palette[random.integers(6)]
        outline, line_width = _curve(random, centre, radius), max(1, round(width * random.uniform(0.5, 1.3)))
        if random.random() < 0.3:
            pen.line(outline[: random.integers(8, 40)].ravel().tolist(), ink, line_width, "curve")
            continue
        pen.polygon(outline.ravel().tolist(), tuple(colour.tolist()))
        shadow = np.concatenate([outline[:40], (outline[:40][::-1] + centre) / 2])
        pen.polygon(shadow.ravel().tolist(), tuple((colour * random.uniform(0.6, 1)).astype(int).tolist()))
        if random.random() < 0.8:
            pen.line(outline.ravel().tolist(), ink, line_width, "curve")
    return np.asarray(image.reduce(scale))


def screenshot(random: np.random.Generator, side: int) -> np.ndarray:
    image = Image.new("RGB", (side, side), _paper_and_ink(random)[0])
    for _ in range(random.integers(3, 6 + side // 30)):
        (paper, ink), size = _paper_and_ink(random), (int(random.integers(30, side)), int(random.integers(16, 90)))
        panel, corner = Image.new("RGB", size, paper), random.integers(-20, side - 10, 2).tolist()
        pen = ImageDraw.Draw(panel)
        _write(random, pen, (5, 3, 2 * size[0], size[1]), ink, int(random.integers(9, 18)))
        if random.random() < 0.6:
            pen.rounded_rectangle((0, 0, size[0] - 1, size[1] - 1), int(random.integers(0, 7)), None, _ink(random))
        image.paste(panel, tuple(corner))
    return np.asarray(image)


def plot(random: np.random.Generator, side: int) -> np.ndarray:
    scale, pitch = int(random.choice([1, 3])), int(random.integers(8, 50))
    image = Image.new("RGB", (side * scale,) * 2, "white" if random.random() < 0.8 else _ink(random))
    pen, rule = ImageDraw.Draw(image), (int(random.integers(120, 235)),) * 3
    for at in range(int(random.integers(pitch)) * scale, side * scale, pitch * scale):
        pen.rectangle((at, 0, at + scale - 1, side * scale), rule)
        pen.rectangle((0, at, side * scale, at + scale - 1), rule)
    for _ in range(random.integers(1, 5)):
        count, ink = int(random.integers(10, 120)), _ink(random)
        walk = np.cumsum(random.normal(0, side / 3 / count**0.5, count)) + random.uniform(0, side)
        points = np.column_stack([np.linspace(0, side, count), walk]) * scale
        if random.random() < 0.7:
            pen.line(points.ravel().tolist(), ink, int(random.integers(scale, 3 * scale)))
        else:
            for point in points.tolist():
                pen.circle(point, 2.5 * scale, ink)
    image = image.reduce(scale)
    _write(random, ImageDraw.Draw(image), (4, side - 30, side, side), (0, 0, 0), int(random.integers(9, 14)))
    return np.asarray(image)


def land_map(random: np.random.Generator, side: int) -> np.ndarray:
    height = _field(random, 2 * side, random.uniform(12, 50)) + 0.15 * _field(random, 2 * side, 5)
    zones = np.clip(height * 1.5 + 4, 0, 7).astype(int)
    colours = random.integers(140, 256, (8, 3))[zones]
    colours[ndimage.morphological_gradient(zones, 2) > 0] = _ink(random)
    image = Image.fromarray(colours.astype(np.uint8))
    pen = ImageDraw.Draw(image)
    for _ in range(random.integers(8)):
        pen.line(random.uniform(0, 2 * side, 8).tolist(), _ink(random), int(random.integers(2, 8)))
    image = image.reduce(2)
    for left, top in random.integers(0, side, (5, 2)).tolist():
        _write(random, ImageDraw.Draw(image), (left, top, left + 40, top + 10), (20, 20, 20), 11)
    return np.asarray(image)


def gradient(random: np.random.Generator, side: int) -> np.ndarray:
    rows, columns = np.mgrid[:side, :side][..., None] - random.uniform(0, side, (2, 1, 1, 1))
    slopes = random.normal(0, random.uniform(0.1, 0.8), (2, 3))
    ramp = slopes[0] * np.hypot(rows, columns) if random.random() < 0.3 else slopes[0] * rows + slopes[1] * columns
    return _bytes(ramp + random.uniform(60, 200, 3))


def pixel_art(random: np.random.Generator, side: int) -> np.ndarray:
    zoom = int(random.choice([1, 2, 3, 4, 6, 8, 8, 16]))
    count, palette = side // zoom + 2, np.array([_ink(random) for _ in range(random.integers(2, 9))], np.uint8)
    shades = _field(random, count, random.uniform(0.4, 3)) * len(palette) / 4 + len(palette) / 2
    art = palette[np.clip(shades, 0, len(palette) - 1).astype(int)].repeat(zoom, 0).repeat(zoom, 1)
    start = int(random.integers(zoom)) * (random.random() < 0.5)
    return art[start : start + side, start : start + side]


def texture(random: np.random.Generator, side: int) -> np.ndarray:
    """A repeated cell, often of the period that codecs use too."""
    period = np.array([8, 8]) if random.random() < 0.4 else random.integers(2, 24, 2)
    cell = random.normal(0, 1, (*period, 3 if random.random() < 0.4 else 1))
    cell = ndimage.gaussian_filter(cell, (*random.uniform(0, 2, 2), 0), mode="wrap")
    cell = np.sign(cell - cell.mean()) if random.random() < 0.4 else (cell - cell.mean()) / (cell.std() + 1e-6)
    pattern = np.tile(cell, (*(side // period + 1), 1))[:side, :side] * random.uniform(4, 60)
    shading = _field(random, side, 30)[..., None] * random.choice([0, 15])
    return _bytes(
        pattern + shading + random.uniform(70, 190, 3) + random.normal(0, random.choice([0, 2]), pattern.shape)
    )


def specimen(random: np.random.Generator, side: int) -> np.ndarray:
    """Stars, fluorescent cells or stained tissue: spots and fibres under a lens, with a sensor's noise."""
    layers = []
    for _ in range(2):
        spots = (random.random((side, side)) < 10 ** random.uniform(-3.5, -2)) * random.lognormal(0, 1, (side, side))
        radius = 0.6 * 8 ** random.random()
        layer = ndimage.gaussian_filter(spots, radius) * radius**2 * 4
        if random.random() < 0.5:
            layer = np.tanh(3 * layer) ** 2 * (1 + 0.25 * _field(random, side, random.uniform(0.7, 2)))
        fibres = np.exp(-((_field(random, side, random.uniform(3, 14)) * random.uniform(2, 12)) ** 2))
        layers.append(layer + random.choice([0, 0.4]) * fibres * (1 + 0.4 * _field(random, side, 1.5)))
    light = np.dstack(layers) @ random.uniform(0.1, 1, (2, 3)) + 0.03 * _field(random, side, 20)[..., None]
    picture = 12 + 150 * light if random.random() < 0.55 else 240 * np.exp(-1.3 * light)
    noise = random.normal(0, 0.5 * 10 ** random.random(), (side, side, random.choice([1, 3])))
    return _bytes(picture + noise * np.sqrt(np.maximum(picture, 10) / 80))


def _enlarged(random: np.random.Generator, small: np.ndarray, factor: float, side: int) -> np.ndarray:
    """Enlarge as the tools of machine learning do, before or after rounding to 8 bits."""
    kind = random.choice([Image.Resampling.BILINEAR] * 3 + [Image.Resampling.BICUBIC] * 2 + [Image.Resampling.LANCZOS])
    values = _bytes(small) if random.random() < 0.5 else small.astype(np.float32)
    large = Image.fromarray(values).resize((round(len(small) * factor),) * 2, kind)
    return np.asarray(large, np.float32)[:side, :side]


def _in_false_colours(random: np.random.Generator, values: np.ndarray) -> np.ndarray:
    name = random.choice(["gray", "gray", "gray", "jet", "viridis", "inferno", "turbo", "hot", "coolwarm"])
    return np.ascontiguousarray(matplotlib.colormaps[str(name)](_bytes(values), bytes=True)[..., :3])


def _small_side(random: np.random.Generator, side: int) -> tuple[int, float]:
    factor = float(random.choice([4, 8, 8, 16, 32, 2 * 12 ** random.random(), 2 * 12 ** random.random()]))
    return int(side / factor) + 2, factor


def smooth_map(random: np.random.Generator, side: int) -> np.ndarray:
    """A heat, depth or thermal map, which was made at a low resolution and enlarged."""
    count, factor = _small_side(random, side)
    small = _field(random, count, 0.2 * 20 ** random.random()) + random.normal(0, random.choice([0, 0.1]), (count,) * 2)
    small = 128 + small * 8 * 8 ** random.random()
    return _in_false_colours(random, _enlarged(random, small, factor, side))


def soft_mask(random: np.random.Generator, side: int) -> np.ndarray:
    count, factor = _small_side(random, side)
    shape = _field(random, count, random.uniform(0.7, 5)) - random.uniform(0, 1)
    mask = _enlarged(random, 127.5 + 127.5 * np.tanh(shape * 2 * 50 ** random.random()), factor, side)
    return _bytes(ndimage.gaussian_filter(mask, random.choice([0, 0, 1, 3]))[..., None].repeat(3, 2))


def label_grid(random: np.random.Generator, side: int) -> np.ndarray:
    """One class for each patch, often of the size of a codec's blocks."""
    size, classes = int(random.choice([8, 8, 16, *random.integers(2, 33, 3)])), int(random.integers(2, 26))
    labels = random.integers(classes, size=(side // size + 1,) * 2) * int(random.integers(1, 255 // (classes - 1) + 1))
    grid = labels.repeat(size, 0).repeat(size, 1)[:side, :side].astype(np.float32)
    return _in_false_colours(random, ndimage.gaussian_filter(grid, random.choice([0, 0, 0, 0.7, 2])))


MAPS = smooth_map, smooth_map, smooth_map, soft_mask, label_grid


def _field(random: np.random.Generator, side: int, smoothness: float) -> np.ndarray:
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(random.normal(0, 1, (side, side))), smoothness, side)
    field = np.fft.irfft2(spectrum, (side, side))
    return (field - field.mean()) / (field.std() + 1e-9)


def _bytes(values: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


SHARES = {
    text: 4,
    scanned_text: 1.5,
    drawing: 3,
    cartoon: 3,
    screenshot: 3,
    plot: 2,
    land_map: 1,
    gradient: 1,
    pixel_art: 1,
    texture: 1.5,
    specimen: 4,
}


def render(random: np.random.Generator, side: int) -> np.ndarray:
    shares = np.array(list(SHARES.values()))
    return list(SHARES)[random.choice(len(shares), p=shares / shares.sum())](random, side)
