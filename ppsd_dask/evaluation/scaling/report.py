"""A benchmark's rows as a table, and as a page."""

import importlib.metadata
import platform
from collections.abc import Sequence
from typing import Any

from ... import __version__
from ...clusters import usable_cores
from ..pages import Plot, plot, write_page
from .measuring import SHARES, Row

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "zarr")
_PLACES = {"threads": "threads of one process", "local": "local worker processes", "slurm": "SLURM jobs"}


def as_text(rows: Sequence[Row]) -> list[list[str]]:
    """Return a header, and a line for each row."""
    lines = [["work", "workers", "seconds", "range", "speedup", "efficiency", "start-up", *SHARES]]
    for row in rows:
        times = f"{row['seconds']:.2f}", f"{row['seconds_min']:.2f} to {row['seconds_max']:.2f}"
        ratios = f"{row['speedup']:.2f}", f"{row['efficiency']:.0%}"
        shares = (f"{row[name]:.0%}" for name in SHARES)
        lines.append([row["work"], str(row["workers"]), *times, *ratios, f"{row['startup_seconds']:.1f} s", *shares])
    return lines


def _against_ideal(rows: Sequence[Row], measure: str) -> Plot:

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


def _conditions(rows: Sequence[Row]) -> list[str]:
    first, versions = rows[0], (f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    work = "Each worker has the same work" if first["scaling"] == "weak" else "The same work is shared among them"
    return [
        f"{first['scaling'].capitalize()} scaling on {_PLACES[first['runs_on']]}. {work}, however many there are. "
        f"Runs for each row: {first['repeats']}. Times are their median, without start-up; upright lines span them.",
        f"CPU: {'; '.join(sorted({row['cpu'] for row in rows}))}. The driver had {usable_cores()} cores.",
        f"ppsd {__version__}, Python {platform.python_version()}, {', '.join(versions)}; {platform.platform()}.",
    ]


def write_report(location: str, rows: Sequence[Row]) -> None:
    plots = [_against_ideal(rows, measure) for measure in ("speedup", "efficiency")]
    write_page(location, "benchmark", setting=_conditions(rows), plots=plots, table=as_text(rows), rows=rows)
