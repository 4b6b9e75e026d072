"""A survey's totals in words, for the terminal and the report."""

import math
from collections.abc import Callable, Iterator

from ..records.watch import duration
from .totals import Totals

LOWEST, HIGHEST = 20, 46  # dB; a histogram's outer bars take all that lies beyond


def in_bytes(count: float) -> str:
    """
    >>> in_bytes(812), in_bytes(999_900), in_bytes(2.5e12)
    ('812 bytes', '1 MB', '2.5 TB')
    """
    rounded = float(f"{count:.3g}")
    power = min(int(math.log10(max(rounded, 1))) // 3, 5)
    return f"{rounded / 1000**power:g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def in_core_time(hours: float) -> str:
    return f"{hours:,.1f} core-hours" if hours >= 1 else f"{duration(3600 * hours)} on one core"


def _counted(count: float) -> str:
    return f"{count:,.0f}"


def _about(totals: Totals, key: str, show: Callable[[float], str]) -> str:
    margin, value = totals.margin(key), totals[key]
    return f"{show(value)} (+/- {margin / value:.0%})" if margin and value else show(value)


def summary_lines(totals: Totals) -> Iterator[tuple[str, str]]:
    if totals.is_sample:
        yield "sample", f"{totals.rows:,} rows. The totals are for all inputs, with their 95% intervals"
    sizes = f"{totals['megapixels']:,.1f} megapixels in {in_bytes(totals['bytes'])}"
    yield "pictures", f"{_about(totals, 'pictures', _counted)}: {sizes}"
    yield "to restore", _about(totals, "to_restore", _counted)
    if totals["duplicates"]:
        yield "duplicates", ("at least about " if totals.is_sample else "") + _counted(totals["duplicates"])
    if totals["failed"]:
        yield "failed", _about(totals, "failed", _counted)
    yield "time", _about(totals, "core_hours", in_core_time)
    yield "results", _about(totals, "result_bytes", in_bytes)


def bars(totals: Totals, width: int) -> dict[str, float]:
    """The pictures in each range of `width` dB, from the first range that has any to the last."""
    counts, starts = totals.by_level("pictures"), range(LOWEST - width, HIGHEST + 1, width)
    unknown, sums = counts.pop(math.inf, 0), dict.fromkeys(starts, 0.0)
    for level, count in counts.items():
        sums[starts[min(max(0, int(level - starts[0]) // width), len(starts) - 1)]] += count
    used = [start for start in starts if sums[start]]
    names = {start: f"{start} to {start + width}" for start in starts}
    names |= {starts[0]: f"below {LOWEST}", starts[-1]: f"{starts[-1]} and up"}
    found = {names[start]: sums[start] for start in starts if used and used[0] <= start <= used[-1]}
    return found | ({"unknown": unknown} if unknown else {})
