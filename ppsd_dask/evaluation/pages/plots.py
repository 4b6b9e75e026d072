"""Plots for the reports, as pictures inside the page."""

import io
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from . import page

_MOST_LABELS = 12


class Plot(NamedTuple):
    title: str
    url: str


def plot(title: str, draw: Callable[[Any], None]) -> Plot:
    """`draw` gets the axes. Each line that it gives a `gid` has that for its label."""
    figure = Figure((5.6, 3.6), layout="constrained")
    axes: Any = figure.subplots()
    draw(axes)
    axes.set_title(title)
    axes.grid(alpha=0.3)
    if 0 < len(lines := [line for line in axes.lines if line.get_gid()]) <= _MOST_LABELS:
        for text in axes.legend(lines, [line.get_gid() for line in lines], fontsize=8).get_texts():
            text.set_parse_math(False)  # names are the user's
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Plot(title, page.data_url("svg+xml", stream.getvalue()))
