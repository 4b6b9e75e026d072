"""Which share of the photos in data/score each --below takes, and how much a restored JPEG grows."""

import tempfile
from pathlib import Path

import numpy as np

import ppsd_dask as ppsd

from ..markdown import print_table
from ..pictures import saved
from .studies import run_studies

QUALITIES = 10, 30, 50, 75, 90
THRESHOLDS = 30, 32, 34
RESTORED_EVERY = 5


def _row(originals: list[np.ndarray], quality: int, folder: Path) -> list[str]:
    paths = [folder / f"{number:02}.jpg" for number in range(len(originals))]
    for path, original in zip(paths, originals, strict=True):
        path.write_bytes(saved(original, "JPEG", quality=quality))
    estimates = np.array([row["estimated_psnr"] for row in ppsd.survey(paths, workers=1)])
    summary = ppsd.restore_files(paths[::RESTORED_EVERY], folder / "restored", format="same", workers=1)
    shares = [f"{np.mean(estimates < each):.0%}" for each in THRESHOLDS]
    return [str(quality), *shares, f"{summary.bytes_after / summary.bytes_before:.1f} times"]


def thresholds(originals: list[np.ndarray]) -> None:
    rows = []
    for quality in QUALITIES:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_row(originals, quality, Path(folder)))
    print_table(["JPEG quality", *(f"`--below {each}`" for each in THRESHOLDS), "size with `--format same`"], rows)


if __name__ == "__main__":
    run_studies(__doc__, thresholds)
