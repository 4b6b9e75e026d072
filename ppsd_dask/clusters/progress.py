"""How work in hand is told to whoever watches."""

import itertools
from collections.abc import Callable
from typing import Any

Progress = Callable[[str, int, int | None], None]  # what is counted, how many are done, of how many


def no_progress(_unit: str, _done: int, _total: int | None) -> None:
    pass


def counting(
    progress: Progress, unit: str, total: int, collect: Callable[[Any], None] | None = None
) -> Callable[[Any], None]:
    done = itertools.count(1)
    progress(unit, 0, total)

    def count(result: Any) -> None:
        if collect:
            collect(result)
        progress(unit, next(done), total)

    return count
