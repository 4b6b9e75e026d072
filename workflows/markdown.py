"""Print results in the form that the docs hold them."""

import itertools
from collections.abc import Iterable


def print_table(header: Iterable, rows: Iterable[Iterable]) -> None:
    header = list(header)
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
    print()


def row(what: str, value: float, sign: str, target: float) -> list[str]:
    """A measurement beside its target."""
    is_met = value <= target if sign == "<=" else value >= target
    return [what, f"{value:.{3 if abs(value) < 10 else 4}g}", f"{sign} {target:g}", "met" if is_met else "MISSED"]
