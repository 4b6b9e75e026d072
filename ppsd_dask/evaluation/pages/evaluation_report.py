"""The page about an evaluation: sliders, scores and plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...errors import printable
from ..trial import Trial, as_text
from . import Comparison, Plot, plot, write_page

_LARGEST_SIDE = 1536  # of the central crop that is shown; scores are for the whole image


def _middle(image: np.ndarray) -> np.ndarray:
    top, left = (max(0, side - _LARGEST_SIDE) // 2 for side in image.shape[:2])
    return image[top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE]


def _short(name: str) -> str:
    return printable(Path(name).name)


def _gain_plot(trials: Sequence[Trial]) -> Plot:
    curves: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for trial in trials:
        if trial.bpp:
            curves.setdefault((trial.name, f"{trial.codec.partition(':')[0]}, {printable(trial.label)}"), []).append(
                (trial.bpp, trial.gain)
            )

    def draw(axes: Any) -> None:
        for (name, codec), points in curves.items():
            axes.plot(*zip(*sorted(points), strict=True), "o-", gid=f"{_short(name)}, {codec}")
        axes.set(
            xlabel="bits per pixel",
            ylabel="PSNR gain (dB)",
            ylim=(min(0, axes.get_ylim()[0]), 1.1 * axes.get_ylim()[1]),
        )

    return plot("Gain against bit-rate", draw)


def _convergence_plot(trials: Sequence[Trial]) -> Plot:
    def draw(axes: Any) -> None:
        for trial in trials:
            numbers, residuals = ([line.number for line in trial.history], [line.residual for line in trial.history])
            axes.plot(numbers, residuals, "o-", gid=f"{_short(trial.name)}, {trial.codec}, {printable(trial.label)}")
        axes.set(xlabel="iteration", ylabel="mean |x - v|", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    return plot("Convergence", draw)


def write_report(location: str, trials: Sequence[Trial]) -> None:
    comparisons = [
        Comparison(
            _short(each.name),
            f"{each.codec}, {printable(each.label)}, {each.gain:+.2f} dB",
            _middle(each.decoded),
            _middle(each.restored),
        )
        for each in trials
    ]
    scores, plots = as_text([each.as_row() for each in trials]), [_gain_plot(trials), _convergence_plot(trials)]
    originals = [each.name for each in trials]
    write_page(location, "evaluation", originals, scores=scores, plots=plots, comparisons=comparisons)
