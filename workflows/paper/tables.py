"""Rerun rows of the paper's tables and print ours beside the paper's, as Markdown.

Finished rows are kept in the results file and are not run again; an interrupted row resumes from its checkpoint.
"""

import argparse
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from ppsd_dask.cli.process import tune_process
from ppsd_dask.clusters.start import open_runner
from ppsd_dask.codecs import parse_codec
from ppsd_dask.engine.settings import Settings
from ppsd_dask.evaluation.trial import run_trial

from ..data import DATA, paper_table, read_image

# Each table's setting, and the file and column that hold the paper's figures.
TABLES = {
    "scalar": ("bits", "scalar", "paper_psnr"),
    "pairs": ("step", "pairs", "paper_psnr"),
    "pairs-rotated": ("step", "pairs", "paper_rotated_psnr"),
    "jpeg": ("quality", "jpeg", "paper_psnr"),
    "jpeg2000": ("bpp", "jpeg2000", "paper_psnr"),
    "jpeg2000-low": ("bpp", "jpeg2000_low", "paper_gain"),
    "hevc": ("bpp", "hevc", "paper_psnr"),
}


@dataclass(frozen=True)
class Row:
    table: str
    image: str
    setting: str
    decoded: float
    gain: float

    def original(self) -> np.ndarray:
        image = read_image(DATA / "paper" / f"{self.image}.png", "L")
        if self.table.startswith("jpeg"):
            return image
        half = np.asarray(Image.fromarray(image).resize((256, 256), Image.BICUBIC))
        return half[64:192, 64:192] if self.table == "hevc" else half

    def spec(self, preset: str) -> str:
        if self.table != "hevc":
            name, _, variant = self.table.partition("-")
            return f"{name}:{TABLES[self.table][0]}={self.setting}" + ",area=rotated" * (variant == "rotated")
        original, specs = self.original(), [f"hevc:qp={qp},preset={preset}" for qp in range(24, 52)]
        return min(
            specs,
            key=lambda spec: abs(8 * len(parse_codec(spec).encode(original)) / original.size - float(self.setting)),
        )


def rows_of(table: str) -> Iterator[Row]:
    setting, file, column = TABLES[table]
    for line in paper_table(file):
        decoded = float(line["decoded_psnr"])
        yield Row(
            table, line["image"], line[setting], decoded, float(line[column]) - decoded * (column != "paper_gain")
        )


def is_chosen(row: Row, choices: list[str]) -> bool:
    parts = [choice.split(":") for choice in choices]
    return any(
        [row.table, row.image][: len(each)] == each[:2]
        and all(float(row.setting) == float(value) for value in each[2:])
        for each in parts
    )


def print_table(table: str, results: dict[Row, dict]) -> None:
    print(f"\n### {table}\n")
    print(f"| image | {TABLES[table][0]} | paper: decoded | gain | our codec | ours: decoded | gain |")
    print("| --- " * 7 + "|")
    done = [row for row in rows_of(table) if row in results]
    for row in rows_of(table):
        cells = "not run | |"
        if result := results.get(row):
            cells = f"{result['codec']} | {result['decoded']['psnr']:.2f} | {result['gain']:+.2f}"
        print(f"| {row.image} | {row.setting} | {row.decoded:.2f} | {row.gain:+.2f} | {cells} |")
    if done:
        theirs, ours = np.transpose([(row.gain, results[row]["gain"]) for row in done])
        shortfall = min(results[row]["restored"]["psnr"] - row.decoded - row.gain for row in done)
        print(f"\nMean gain on the {len(done)} rows run: paper {theirs.mean():.2f} dB, ours {ours.mean():.2f} dB.")
        print(f"Our least gain is {ours.min():+.2f} dB; our worst PSNR against the paper's is {shortfall:+.2f} dB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="+", metavar="TABLE[:IMAGE[:SETTING]]", help=", ".join(TABLES))
    parser.add_argument("--method", choices=("paper", "auto"), default="paper")
    parser.add_argument("--denoiser", choices=("native", "bm3d"), default="native")
    parser.add_argument("--preset", default="medium", help="x265's preset, for new HEVC rows")
    parser.add_argument("--results", type=Path, default=Path("out/paper.jsonl"))
    parser.add_argument("--print-only", action="store_true", help="run nothing")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    parser.add_argument("--cluster")
    given = parser.parse_args()
    tune_process()
    rows = [row for table in TABLES for row in rows_of(table) if is_chosen(row, given.rows)]
    if not rows:
        parser.error("no row matches")
    given.results.parent.mkdir(parents=True, exist_ok=True)
    given.results.touch()
    variant = {"method": given.method, "denoiser": given.denoiser}
    earlier = [json.loads(line) for line in given.results.read_text().splitlines()]
    results = {Row(**each["row"]): each for each in earlier if each.items() >= variant.items()}
    settings = Settings.of(method=given.method, denoiser=given.denoiser)
    with open_runner(given.workers, given.scheduler, given.cluster) as runner:
        for row in () if given.print_only else rows:
            spec = row.spec(given.preset)
            if results.get(row, {}).get("codec") != str(parse_codec(spec)):
                start = time.process_time()
                trial = run_trial(row.image, row.original(), (parse_codec(spec),), settings, runner)
                results[row] = {
                    "row": vars(row),
                    **variant,
                    **trial.as_json(),
                    "driver_cpu": time.process_time() - start,
                }
                with given.results.open("a") as file:
                    print(json.dumps(results[row]), file=file)
    for table in dict.fromkeys(row.table for row in rows):
        print_table(table, results)


if __name__ == "__main__":
    main()
