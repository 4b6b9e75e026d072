"""Compress NASA's public-domain portrait of Eileen Collins, restore it with the command, and compare."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

from ppsd_dask.evaluation.metrics import psnr

FOLDER = Path("out/demo")
QUALITY = 12
DETAIL = (130, 40, 340, 250)


def panel(image: Image.Image, box: tuple[int, int, int, int], caption: str) -> np.ndarray:
    crop = image.crop(box)
    enlarged = crop.resize((2 * crop.width, 2 * crop.height), Image.NEAREST)
    ImageDraw.Draw(enlarged).text(
        (10, 8), caption, "white", ImageFont.load_default(20), stroke_width=2, stroke_fill="black"
    )
    return np.asarray(enlarged)


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    original, sample = data.astronaut(), FOLDER / "photo.jpg"
    Image.fromarray(original).save(sample, quality=QUALITY)
    subprocess.run([sys.executable, "-m", "ppsd_dask", "restore", sample, "--overwrite"], check=True)
    panels = []
    for label, path in (("before", sample), ("after", FOLDER / "photo.restored.png")):
        with Image.open(path) as image:
            caption = f"{label}: {psnr(original, np.asarray(image)):.2f} dB"
            print(f"PSNR {caption}")
            panels.append(panel(image, DETAIL, caption))
    Image.fromarray(np.hstack(panels)).save(FOLDER / "before-after.png", optimize=True)
    print(f"See {FOLDER / 'before-after.png'}")


if __name__ == "__main__":
    main()
