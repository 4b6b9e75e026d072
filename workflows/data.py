"""Where the test images are: the folder named by PPSD_DATA, or ../shared/data."""

import csv
import os
import sys
from pathlib import Path

import numpy as np
from PIL import Image

DATA = Path(os.getenv("PPSD_DATA", Path(__file__).parents[2] / "shared" / "data"))


def image_paths(folder: str) -> list[Path]:
    paths = sorted(each for each in (DATA / folder).glob("*") if each.suffix in (".png", ".webp"))
    if not paths:
        sys.exit(f"{DATA / folder}: no images; set PPSD_DATA to the data folder")
    return paths


def read_image(path: Path, mode: str | None = None) -> np.ndarray:
    with Image.open(path) as image:
        return np.array(image.convert(mode) if mode else image)


def paper_table(name: str) -> list[dict[str, str]]:
    with (DATA / "paper" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))
