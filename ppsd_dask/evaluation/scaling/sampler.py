"""Find how much of their time this process's tasks spend on storage, by looking at their stacks now and then."""

import sys
import threading
import traceback
from collections import Counter

from ...clusters.tasks import run_bundle

_PERIOD = 0.02  # seconds
_STORAGE = ("ppsd_dask.storage", "ppsd_dask.engine.chunks", "ppsd_dask.engine.paper.checkpoint", "zarr", "fsspec")

_samples: Counter[str] = Counter()
_stop = threading.Event()


def look() -> Counter[str]:
    """Count the tasks that are at `storage` just now, and those that `compute`."""
    seen: Counter[str] = Counter()
    for top in sys._current_frames().values():
        frames = [frame for frame, _ in traceback.walk_stack(top)]
        if any(frame.f_code is run_bundle.__code__ for frame in frames):
            is_storing = any(frame.f_globals.get("__name__", "").startswith(_STORAGE) for frame in frames)
            seen["storage" if is_storing else "compute"] += 1
    return seen


def start() -> None:
    global _stop
    _stop = stop_this = threading.Event()
    _samples.clear()

    def sample() -> None:
        while not stop_this.wait(_PERIOD):
            _samples.update(look())

    threading.Thread(target=sample, name="ppsd-sampler", daemon=True).start()


def stop() -> Counter[str]:
    _stop.set()
    return _samples.copy()
