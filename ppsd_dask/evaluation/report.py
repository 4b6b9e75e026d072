"""One self-contained HTML page: sliders, scores and plots."""

import base64
import html
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..codecs.base import to_bytes
from ..errors import printable
from ..storage import atomic_file
from .trial import Trial, score_table

_LARGEST_SIDE = 1536  # of the central crop that is shown; scores are for the whole picture
_MOST_LABELS = 12


def _data_url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _picture(image: np.ndarray) -> str:
    top, left = (max(0, side - _LARGEST_SIDE) // 2 for side in image.shape[:2])
    stream = io.BytesIO()
    Image.fromarray(to_bytes(image[top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE])).save(stream, "PNG")
    return _data_url("png", stream.getvalue())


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
    return f'<img class="plot" alt="{title}" src="{_data_url("svg+xml", stream.getvalue())}">'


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


def _comparison(trial: Trial) -> str:
    return f"""<section class="trial">
<h2>{html.escape(_short(trial.name))} <small>{html.escape(trial.codec)}, {trial.gain:+.2f} dB</small></h2>
<p><label>Divider <input class="divider" type="range" min="0" max="100" value="50"></label>
<label>Zoom <input class="zoom" type="range" min="1" max="8" value="1"> <output>1x</output></label></p>
<div class="frame"><div class="view"><div class="pair">
<img class="after" alt="restored" src="{_picture(trial.restored)}">
<img class="before" alt="decoded" src="{_picture(trial.decoded)}">
</div></div><i class="line"></i><b>decoded</b><b>restored</b></div>
</section>"""


def write_report(location: str, trials: Sequence[Trial]) -> None:
    header, *rows = ([html.escape(cell) for cell in row] for row in score_table(trials))
    table = f"<tr><th>{'<th>'.join(header)}\n" + "".join(f"<tr><td>{'<td>'.join(row)}\n" for row in rows)
    page = Template(Path(__file__).with_name("report.html").read_text()).substitute(
        table=table, plots=_gain_plot(trials) + _convergence_plot(trials), trials="\n".join(map(_comparison, trials))
    )
    with atomic_file(location) as file:
        file.write(page.encode())
