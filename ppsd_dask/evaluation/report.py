"""The page about an evaluation: sliders, scores and plots."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import printable
from . import page
from .trial import Trial, score_table

_LARGEST_SIDE = 1536  # of the central crop that is shown; scores are for the whole picture
_MOST_LABELS = 12


def _middle(image: np.ndarray) -> np.ndarray:
    top, left = (max(0, side - _LARGEST_SIDE) // 2 for side in image.shape[:2])
    return image[top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE]


def _plot(title: str, draw: Callable[[Any], None]) -> str:
    figure = Figure((5.6, 3.6), layout="constrained")
    axes: Any = figure.subplots()
    draw(axes)
    axes.set_title(title)
    axes.grid(alpha=0.3)
    if 0 < len(axes.lines) <= _MOST_LABELS:
        for text in axes.legend(axes.lines, [line.get_gid() for line in axes.lines], fontsize=8).get_texts():
            text.set_parse_math(False)  # names are the user's
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return f'<img class="plot" alt="{title}" src="{page.data_url("svg+xml", stream.getvalue())}">'


def _short(name: str) -> str:
    return printable(Path(name).name)


def _gain_plot(trials: Sequence[Trial]) -> str:
    curves: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for trial in trials:
        if trial.bpp:
            curves.setdefault((trial.name, trial.codec.partition(":")[0]), []).append((trial.bpp, trial.gain))

    def draw(axes: Any) -> None:
        for (name, codec), points in curves.items():
            axes.plot(*zip(*sorted(points), strict=True), "o-", gid=f"{_short(name)}, {codec}")
        axes.set(
            xlabel="bits per pixel",
            ylabel="PSNR gain (dB)",
            ylim=(min(0, axes.get_ylim()[0]), 1.1 * axes.get_ylim()[1]),
        )

    return _plot("Gain against bit-rate", draw)


def _convergence_plot(trials: Sequence[Trial]) -> str:
    def draw(axes: Any) -> None:
        for trial in trials:
            numbers, residuals = ([line.number for line in trial.history], [line.residual for line in trial.history])
            axes.plot(numbers, residuals, "o-", gid=f"{_short(trial.name)}, {trial.codec}")
        axes.set(xlabel="iteration", ylabel="mean |x - v|", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    return _plot("Convergence", draw)


def write_report(location: str, trials: Sequence[Trial]) -> None:
    comparisons = "".join(
        page.comparison(
            _short(each.name), f"{each.codec}, {each.gain:+.2f} dB", _middle(each.decoded), _middle(each.restored)
        )
        for each in trials
    )
    body = page.table(score_table(trials)) + _gain_plot(trials) + _convergence_plot(trials) + comparisons
    page.write_page(location, "ppsd evaluation", body)
