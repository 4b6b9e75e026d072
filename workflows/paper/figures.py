"""Draw the paper's figures: those of its section III, and crops and curves from the rows that we have run."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from ppsd_dask import analysis
from ppsd_dask.codecs.pairs import ROTATION

from .results import draw_crops, draw_curves
from .rows import MEASURED, PICTURES, read_measured


def draw_maps(path: Path, x0: np.ndarray, delta: np.ndarray, maps: dict[str, np.ndarray], label: str = "$x_0$") -> None:
    rows = -(-len(maps) // 3)
    figure = Figure((13, 3.4 * rows), layout="constrained")
    for number, (title, values) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(rows, 3, number, title=title, xlabel=label, ylabel=r"$\delta$")
        low, high = np.percentile(values, [0, 100] if "MSE" in title else [0.5, 99.5])  # slopes soar at a tiny delta
        figure.colorbar(axes.pcolormesh(x0, delta, values, vmin=low, vmax=high))
    figure.savefig(path)


def draw_examples(folder: Path) -> None:
    """The two scalar quantisers, and a square approximation area as the 2x1 coder's transform turns it."""
    x, figure = np.linspace(-3, 3, 1201), Figure((13, 3.4), layout="constrained")
    for number, (title, y) in enumerate((("two-level", np.sign(x) / 2), ("uniform", np.floor(x) + 0.5)), 1):
        figure.add_subplot(1, 4, number, title=title, xlabel="x", ylabel="q(x)").plot(x, y)
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) + np.array([2.5, 1])
    for number, (title, area) in enumerate((("signal domain", square @ ROTATION.T), ("transform domain", square)), 3):
        axes = figure.add_subplot(1, 4, number, title=title, xlim=(-1, 5), ylim=(-1, 5), aspect=1)
        axes.fill(*area.T, alpha=0.5)
        axes.grid(alpha=0.3)
    figure.savefig(folder / "examples.png")


def draw_quantisers(folder: Path) -> None:
    x0, delta = np.meshgrid(np.linspace(-2, 2, 401), np.linspace(0.02, 3, 300))
    for quantiser in (analysis.two_level, analysis.uniform):
        maps = dict(zip(("slope", "offset", "local MSE"), quantiser(x0, delta), strict=True))
        draw_maps(folder / f"{quantiser.__name__}.png", x0, delta, maps)


def draw_transform_coder(folder: Path) -> None:
    first, delta = np.meshgrid(np.linspace(-30, 30, 301), np.linspace(0.5, 50, 200))
    x0 = np.dstack([first, np.full_like(first, 15)]) @ ROTATION.T
    fit = analysis.transform_coder(x0, delta, ROTATION, analysis.two_level)
    names = ("slope", "offset", "local MSE")
    maps = {
        f"{name}, coefficient {i + 1}": values[..., i]
        for i in (0, 1)
        for name, values in zip(names, fit.coefficients, strict=True)
    }
    draw_maps(folder / "transform_domain.png", first, delta, maps, "first coefficient of $x_0$")
    maps = {f"$a_{{{i + 1}{j + 1}}}$": fit.matrix[..., i, j] for i, j in np.ndindex(2, 2)}
    maps |= {"$b_1$": fit.offset[..., 0], "$b_2$": fit.offset[..., 1], "overall MSE": fit.mse}
    draw_maps(folder / "signal_domain.png", first, delta, maps, "first coefficient of $x_0$")


def draw_filters(folder: Path) -> None:
    frequencies = np.arange(1, 33)
    steps, figure = 2 ** (frequencies / 4), Figure((13, 7), layout="constrained")
    for number, delta in enumerate((0.5, 5, 50, 500), 1):
        axes = figure.add_subplot(
            2, 3, number, title=rf"$\delta$ = {delta}", xlabel="frequency", ylabel="gain", ylim=(-0.05, 1.5)
        )
        axes.stem(frequencies, analysis.filter_response(steps, delta))
    basis = fft.idct(np.eye(32), axis=0, norm="ortho")
    fit = analysis.transform_coder(basis @ (steps / 2), 50, basis, partial(analysis.uniform, step=steps))
    figure.colorbar(figure.add_subplot(2, 3, 5, title=r"signal domain, DCT, $\delta$ = 50").imshow(fit.matrix))
    figure.savefig(folder / "filters.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out/figures"))
    parser.add_argument("--results", type=Path, default=MEASURED)
    parser.add_argument("--folder", type=Path, default=PICTURES, help="where the rows left their pictures")
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    for draw in (draw_examples, draw_quantisers, draw_transform_coder, draw_filters):
        draw(given.output)
    draw_curves(given.output, read_measured(given.results))
    draw_crops(given.output, given.folder)
