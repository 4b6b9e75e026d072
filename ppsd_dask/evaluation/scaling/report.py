"""A benchmark's rows as a table, and as a page."""

import html
import importlib.metadata
import platform
from collections.abc import Sequence
from typing import Any

from ... import __version__
from ...clusters.runner import usable_cores
from ..pages import page
from .measuring import SHARES, Row

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "zarr")
_PLACES = {"threads": "threads of one process", "local": "local worker processes", "slurm": "SLURM jobs"}
_MEANINGS = {
    "compute": "Tasks computed. This grows if workers compete for cores or memory.",
    "storage": "Tasks read or wrote files, with the compression and checksums of Zarr.",
    "scheduler": "A task was on its way to a worker, or its result on the way back.",
    "idle": "There was no task for the worker: while the driver worked alone, or the last tasks ended.",
}
_COLOURS = dict(zip(SHARES, ("#2e7d32", "#ef8f00", "#7b4fb5", "#c4c4c4"), strict=True))


def as_text(rows: Sequence[Row]) -> list[list[str]]:
    """A header, and a line for each row."""
    lines = [["work", "workers", "seconds", "range", "speedup", "efficiency", "start-up", *SHARES]]
    for row in rows:
        times = f"{row['seconds']:.2f}", f"{row['seconds_min']:.2f} to {row['seconds_max']:.2f}"
        ratios = f"{row['speedup']:.2f}", f"{row['efficiency']:.0%}"
        shares = (f"{row[name]:.0%}" for name in SHARES)
        lines.append([row["work"], str(row["workers"]), *times, *ratios, f"{row['startup_seconds']:.1f} s", *shares])
    return lines


def _against_ideal(rows: Sequence[Row], measure: str) -> str:
    from ..pages.plots import plot

    counts = sorted({row["workers"] for row in rows})

    def draw(axes: Any) -> None:
        ideal = [count / counts[0] if measure == "speedup" else 1 for count in counts]
        axes.plot(counts, ideal, "--", color="grey", gid="ideal")
        for work in dict.fromkeys(row["work"] for row in rows):
            own = [row for row in rows if row["work"] == work]
            workers = [row["workers"] for row in own]
            [line] = axes.plot(workers, [row[measure] for row in own], "o-", gid=work)
            ends = ([row[measure] * row["seconds"] / row[end] for row in own] for end in ("seconds_min", "seconds_max"))
            axes.vlines(workers, *ends, color=line.get_color())
        axes.set_xscale("log", base=2)
        axes.set(xlabel="workers", ylabel=measure)
        axes.set_xticks(counts, map(str, counts))
        if measure == "speedup":
            axes.set_yscale("log", base=2)
            axes.set_yticks(ideal, [f"{each:g}" for each in ideal])
        else:
            axes.set_ylim(0, max(1.1, axes.get_ylim()[1]))

    return plot(f"{measure.capitalize()} against the ideal", draw)


def _time_bars(rows: Sequence[Row]) -> str:
    def part(name: str, width: str) -> str:
        style = f"flex: none; width: {width}; height: 1em; background: {_COLOURS[name]}"
        return f'<span title="{name}" style="{style}"></span>'

    def line(label: str, content: str) -> str:
        return f'<div style="display: flex; align-items: center; margin: .25em 0">{label}{content}</div>\n'

    key = "".join(line(part(name, "1em"), f"<span>&ensp;<b>{name}</b>: {_MEANINGS[name]}</span>") for name in SHARES)
    bars = "".join(
        line(
            f'<span style="width: 9em">{row["work"]} on {row["workers"]}</span>',
            f'<span style="display: flex; flex: 1">{"".join(part(name, f"{row[name]:.1%}") for name in SHARES)}</span>',
        )
        for row in rows
    )
    return f"<h2>Where the workers' time went</h2>\n{bars}<p></p>{key}"


def _setting(rows: Sequence[Row]) -> str:
    first, versions = rows[0], (f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    work = "Each worker has the same work" if first["scaling"] == "weak" else "The same work is shared among them"
    lines = [
        f"{first['scaling'].capitalize()} scaling on {_PLACES[first['runs_on']]}. {work}, however many there are. "
        f"Runs for each row: {first['repeats']}. Times are their median, without start-up; upright lines span them.",
        f"CPU: {'; '.join(sorted({row['cpu'] for row in rows}))}. The driver had {usable_cores()} cores.",
        f"ppsd {__version__}, Python {platform.python_version()}, {', '.join(versions)}; {platform.platform()}.",
    ]
    return "".join(f"<p>{html.escape(line)}</p>\n" for line in lines)


def write_report(location: str, rows: Sequence[Row]) -> None:
    plots = _against_ideal(rows, "speedup") + _against_ideal(rows, "efficiency")
    page.write_page(location, "ppsd benchmark", _setting(rows) + plots + page.table(as_text(rows)) + _time_bars(rows))
