"""CPU time that neither other threads nor the loading of libraries distort."""

import contextlib
import hashlib
import math
import threading
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

from ... import __version__
from ...errors import OutputError
from ...formats.native import helper_seconds
from ...storage.atomic import read_json, write_json

Result = TypeVar("Result")
_KEPT_SECONDS = 3600  # a machine's pace follows its load

_thread = threading.local()
_trying = threading.Lock()
_paces: dict[str, tuple[float, float]] = {}  # with the time of their trial


def seconds_of(work: Callable[[], Result], *, starts_threads: bool = False) -> tuple[Result, float]:
    """x265 starts a thread of its own. The process's time and the clock include it, and other work only raises them."""
    own, whole, clock = time.thread_time() + helper_seconds(), time.process_time(), time.perf_counter()
    result = work()
    if starts_threads:
        return result, min(time.process_time() - whole or math.inf, time.perf_counter() - clock)
    return result, time.thread_time() + helper_seconds() - own


def is_first(kind: Hashable) -> bool:
    """Whether this thread has yet to do such work, and so may have to load libraries and kernels for it."""
    done = vars(_thread).setdefault("kinds", set())
    is_new = kind not in done
    done.add(kind)
    return is_new


def timed(work: Callable[[], Result], kind_of: Callable[[Result], Hashable | None]) -> tuple[Result, float]:
    """The first work of each kind is done twice. None is the kind of work that is too long for that."""
    result, seconds = seconds_of(work)
    if (kind := kind_of(result)) is None or not is_first(kind):
        return result, seconds
    del result
    return seconds_of(work)


def _file_for(kind: str) -> Path | None:
    from ...kernels.jit import cache_folder

    name = hashlib.sha256(f"{__version__} {kind}".encode()).hexdigest()[:24]
    return (folder := cache_folder()) and folder / f"pace-{name}.json"


def _stored_pace(file: Path | None) -> tuple[float, float]:
    match file and read_json(str(file)):
        case {"version": 1, "pace": float(value), "time": float(when)} if 0 < value < math.inf:
            return value, when
    return 0.0, -math.inf


def pace(kind: str, trial: Callable[[], float]) -> float:
    """What `trial` gives for that kind of work on this CPU. Processes share it for a while, in the compile cache."""

    def is_fresh() -> bool:
        return kind in _paces and 0 <= time.time() - _paces[kind][1] < _KEPT_SECONDS

    with _trying:
        if not is_fresh():
            _paces[kind] = _stored_pace(_file_for(kind))
        if not is_fresh():
            _paces[kind] = value, when = trial(), time.time()
            if file := _file_for(kind):
                with contextlib.suppress(OutputError):  # a full disk costs only time
                    write_json(str(file), {"version": 1, "pace": value, "time": when})
        return _paces[kind][0]
