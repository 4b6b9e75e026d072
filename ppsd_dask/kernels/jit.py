"""Compile kernels once per CPU model and keep the machine code in a folder the user can write."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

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


def kernel(function: Callable[..., Any]) -> Any:
    """A loop called from Python: it releases the GIL and is cached on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if folder := cache_folder():
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            config.CACHE_DIR = previous
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels, merged into its callers so that vectors stay in registers."""
    return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)
