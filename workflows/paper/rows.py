"""The rows of the paper's tables, and what we have measured for them.

published.csv has the figures of Dar, Bruckstein, Elad and Giryes, and measured.csv has ours.
"""

import csv
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image

from ppsd_dask.codecs import parse_codec
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.storage.tables import write_csv

from ..data import DATA, read_image

MEASURED = Path(__file__).with_name("measured.csv")
PICTURES = Path("out/paper")
VERSION = "1"
SCORES = ("decoded_psnr", "oracle_psnr", "psnr", "decoded_ssim", "oracle_ssim", "ssim")
COLUMNS = ("version", "table", "image", "setting", "codec", "denoiser", "bpp", *SCORES, "gain", "iterations", "remark")

# Each table's title, and its codec with the name of the setting that varies.
TABLES = {
    "scalar": ("Scalar quantisation", "scalar:bits={}"),
    "pairs": ("The 2x1 coder, aligned area", "pairs:step={}"),
    "pairs-rotated": ("The 2x1 coder, rotated area", "pairs:step={},area=rotated"),
    "jpeg": ("JPEG", "jpeg:quality={}"),
    "jpeg2000-low": ("JPEG 2000 at low rates", "jpeg2000:bpp={}"),
    "jpeg2000": ("JPEG 2000", "jpeg2000:bpp={}"),
    "hevc": ("HEVC", "hevc:bpp={}"),
}

Line = dict[str, str]  # of measured.csv; what was not measured is blank


@dataclass(frozen=True)
class Row:
    table: str
    image: str
    setting: str
    paper: dict[str, float] = field(compare=False)  # those of SCORES that the paper gives

    def __str__(self) -> str:
        return f"{self.table}:{self.image}:{self.setting}"

    @property
    def gain(self) -> float:
        return self.paper["psnr"] - self.paper["decoded_psnr"]

    def picture(self, folder: Path, kind: str) -> Path:
        return folder / f"{self.table}-{self.image}-{self.setting}-{kind}.png"

    def original(self) -> np.ndarray:
        path = DATA / "paper" / f"{self.image}.png"
        if not path.is_file():
            sys.exit(f"{path} is missing; docs/paper.md says where the five images come from, and PPSD_DATA moves them")
        image = read_image(path, "L")
        if self.table.startswith("jpeg"):
            return image
        half = np.asarray(Image.fromarray(image).resize((256, 256), Image.BICUBIC))
        return half[64:192, 64:192] if self.table == "hevc" else half

    def spec(self) -> str:
        """x265 is not the paper's encoder, so it gets the QP that does the same damage, at whatever rate."""
        if self.table != "hevc":
            return str(parse_codec(TABLES[self.table][1].format(self.setting)))
        planes, wanted = np.float32([self.original()]), self.paper["decoded_psnr"]
        specs = (f"hevc:qp={qp}" for qp in range(20, 52))
        return min(specs, key=lambda spec: abs(psnr(planes, parse_codec(spec)(planes)) - wanted))

    def lines_in(self, lines: list[Line], denoiser: str = "native") -> list[Line]:
        key = self.table, self.image, self.setting, denoiser
        return [line for line in lines if (line["table"], line["image"], line["setting"], line["denoiser"]) == key]


def _read(path: Path) -> list[Line]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def published() -> list[Row]:
    return [
        Row(line["table"], line["image"], line["setting"], {name: float(line[name]) for name in SCORES if line[name]})
        for line in _read(Path(__file__).with_name("published.csv"))
    ]


def chosen(choice: str) -> list[Row]:
    """For TABLE, TABLE:IMAGE or TABLE:IMAGE:SETTING."""
    parts = choice.split(":")
    names, settings = parts[:2], [float(each) for each in parts[2:]]
    rows = [row for row in published() if [row.table, row.image][: len(names)] == names]
    return [row for row in rows if settings in ([], [float(row.setting)])]


def read_measured(path: Path = MEASURED) -> list[Line]:
    lines = _read(path) if path.exists() else []
    if any(line.get("version") != VERSION for line in lines):
        sys.exit(f"{path} is no table of measured rows in version {VERSION}")
    return lines


def write_measured(path: Path, lines: list[Line]) -> None:
    order = {str(row): number for number, row in enumerate(published())}
    lines = sorted(lines, key=lambda line: order[f"{line['table']}:{line['image']}:{line['setting']}"])
    # As text, a negative gain would be guarded like a formula.
    write_csv(str(path), COLUMNS, (line | {"gain": float(line["gain"])} if line["gain"] else line for line in lines))
