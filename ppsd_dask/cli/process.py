"""Settings for the whole process, which the command may make and the library may not."""

import atexit
import contextlib
import ctypes
import gc
import os
import sys
import warnings

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's mallopt parameters
_KEPT_BYTES, _LARGEST_ON_HEAP = 2**28, 2**25


def tune_process() -> None:
    """Set this process's standard streams, thread counts, allocator and warnings as the command needs them."""
    # A file of ours must not take the place of a closed standard stream.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    # --workers counts every thread. Worker processes inherit these.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[name] = "1"
    # Each tile frees and takes the same arrays; handing them back to the kernel each time costs page faults.
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(_KEPT_BYTES))
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(_LARGEST_ON_HEAP))
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # other C libraries lack it
            ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
            ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
    atexit.register(gc.freeze)  # spares the search for garbage at exit
    if not sys.warnoptions:  # libraries warn about odd files, of which users get one line from us
        warnings.simplefilter("ignore")
        os.environ["PYTHONWARNINGS"] = "ignore"
