"""Compile kernels once per CPU model and keep the machine code in a folder the user can write."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

# Kernels allocate nothing, so they run without Numba's reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _cache_roots() -> list[Path]:
    named = [Path(folder) for folder in (os.getenv("PPSD_CACHE_DIR"), os.getenv("NUMBA_CACHE_DIR")) if folder]
    home = Path(os.getenv("XDG_CACHE_HOME") or Path(os.path.expanduser("~"), ".cache"))  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else "user"
    return [*named, home / "ppsd-dask", Path(tempfile.gettempdir(), f"ppsd-dask-{user}")]


def _build_name() -> str:
    """Nodes with different CPUs may share a home, and Numba overlooks edits to the helpers of a kernel."""
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return f"{llvmlite.binding.get_host_cpu_name()}-{digest.hexdigest()[:12]}"


@functools.cache
def cache_folder() -> Path | None:
    """The first usable cache folder, or None when nothing is writable."""
    for root in _cache_roots():
        folder = root / _build_name()
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code gets executed, so a folder that someone else planted in /tmp is no good.
            if hasattr(os, "getuid") and root.stat().st_uid not in (os.getuid(), 0):
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _event: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            logging.getLogger(__name__).info("compiling kernels for this CPU; this happens once")

    def on_end(self, _event: Any) -> None:
        pass


def _compile_once(compiled: Any, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
    """The workers of a node take turns, so that all but the first find the kernel in the cache."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # not every file system has locks
            import fcntl

            if folder := cache_folder():
                fcntl.flock(stack.enter_context((folder / f"{compiled.__name__}.lock").open("a")), fcntl.LOCK_EX)
        stack.enter_context(global_compiler_lock)
        stack.enter_context(event.install_listener("numba:compile", _Announcer()))
        try:
            return load_or_compile(signature)
        except (OSError, EOFError, pickle.UnpicklingError):  # a full disk or a damaged cache costs only time
            compiled._cache.disable()
            return load_or_compile(signature)


def kernel(function: Callable[..., Any]) -> Any:
    """A loop called from Python: it releases the GIL and is cached on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if folder := cache_folder():
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            config.CACHE_DIR = previous
        # Before it loads, Numba imports all that it could ever compile, which takes longer than a small photo.
        # Kernels that allocate nothing need none of it.
        cache = compiled._cache
        cache.load_overload = getattr(cache, "_load_overload", cache.load_overload)
    compiled.compile = functools.partial(_compile_once, compiled, compiled.compile)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels, merged into its callers so that vectors stay in registers."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
