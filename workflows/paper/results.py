"""Figures from the rows that we have run."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ppsd_dask.evaluation.metrics import psnr

from ..data import read_image
from .manual import figures_of, usual_line
from .rows import TABLES, Line, chosen

# The rows that the paper shows, each with the top, left and side of a detail.
_SHOWN = {
    "scalar:lena:4": (104, 104, 80),
    "jpeg:lena:20": (224, 224, 128),
    "jpeg2000:barbara:0.4": (64, 320, 160),
    "hevc:lena:0.639": (48, 48, 64),
}


def draw_curves(output: Path, lines: list[Line]) -> None:
    """For each table, the gain against the setting: the paper's, ours, and both oracles'."""
    for table, (title, spec) in TABLES.items():
        images = list(dict.fromkeys(row.image for row in chosen(table)))
        figure = Figure((1 + 3 * len(images), 3.6), layout="constrained")
        for axes, image in zip(figure.subplots(1, len(images), sharey=True), images, strict=True):
            rows = chosen(f"{table}:{image}")
            figures = [figures_of(row, usual_line(row, lines)) for row in rows]
            for key, style, suffix in (("gain", "o-", "run"), ("oracle_gain", "x:", "oracle")):
                for side, name in enumerate(("the paper's", "our")) if key in figures[0] else ():
                    gains = np.array([each[key][side] for each in figures], float)
                    label = f"{name} {suffix}"
                    axes.plot([float(row.setting) for row in rows], gains, style, color=f"C{side}", label=label)
            axes.set(title=image, xlabel=spec.partition(":")[2].partition("=")[0])
            axes.grid(alpha=0.3)
        figure.axes[0].set_ylabel("PSNR gain (dB)")
        figure.axes[0].legend(fontsize=8)
        figure.suptitle(title)
        figure.savefig(output / f"gain-{table}.png")


def draw_crops(output: Path, folder: Path) -> None:
    missing = []
    for choice, (top, left, side) in _SHOWN.items():
        [row] = chosen(choice)
        original = row.original()
        if not row.picture(folder, "restored").exists():
            missing.append(choice)
            continue
        figure = Figure((12, 8.4), layout="constrained")
        for kind, (whole, detail) in zip(("original", "decoded", "restored"), figure.subplots(2, 3).T, strict=True):
            image = original if kind == "original" else read_image(row.picture(folder, kind))
            whole.set_title(f"{row}" if kind == "original" else f"{kind}, {psnr(original, image):.2f} dB in 8 bits")
            for axes, part in ((whole, image), (detail, image[top : top + side, left : left + side])):
                axes.imshow(part, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
                axes.set_axis_off()
        figure.savefig(output / f"crops-{row.table}.png", dpi=130)
    if missing:
        print(f"for the other crops: python -m workflows.paper.tables --again {' '.join(missing)}", file=sys.stderr)
