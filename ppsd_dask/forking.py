"""A fork waits while another thread of ours imports or compiles, since the child would wait for its locks for ever."""

import _imp
import functools
import os
import sys
import threading
import time
from types import FrameType
from typing import Any

_PATIENCE = 60  # seconds; then the fork goes ahead, as it would have without us
_held = threading.local()


def _is_importing_for_us(frame: FrameType | None) -> bool:
    is_importing = False
    while frame:
        is_importing |= frame.f_code.co_filename.startswith("<frozen importlib")
        if is_importing and str(frame.f_globals.get("__name__")).startswith(__package__):
            return True
        frame = frame.f_back
    return False


def _try_to_hold() -> bool:
    """While these locks are held, no import and no compilation begins."""
    _imp.acquire_lock()
    others = (frame for thread, frame in sys._current_frames().items() if thread != threading.get_ident())
    compiler: Any = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    if any(map(_is_importing_for_us, others)) or (compiler and not compiler._lock.acquire(blocking=False)):
        _imp.release_lock()
        return False
    _held.releases = [_imp.release_lock, *([compiler._lock.release] if compiler else [])]
    return True


def _wait_for_other_threads() -> None:
    deadline = time.monotonic() + _PATIENCE
    while not _try_to_hold() and time.monotonic() < deadline:
        time.sleep(0.005)


def _let_go() -> None:
    for release in vars(_held).pop("releases", ()):
        release()


@functools.cache
def guard_forks() -> None:
    """Install the fork hook, once. It belongs to the first use of the package, and not to its import."""
    # These take locks before a fork, which an importing thread may need. Later hooks run sooner, so ours comes last.
    import concurrent.futures.thread  # noqa: F401
    import logging  # noqa: F401

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_wait_for_other_threads, after_in_parent=_let_go, after_in_child=_let_go)
