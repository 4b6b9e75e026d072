"""Compile kernels once per CPU model and keep the machine code in a folder the user can write."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event, serialize
from numba.core.compiler_lock import global_compiler_lock

# Kernels allocate nothing, so they run without Numba's reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_USER = os.getuid() if hasattr(os, "getuid") else "user"
_SEAL_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source_digest(filename: str) -> bytes:
    return hashlib.sha256(Path(filename).read_bytes()).digest()


def _cache_roots() -> list[Path]:
    named = [Path(folder) for folder in (os.getenv("PPSD_CACHE_DIR"), os.getenv("NUMBA_CACHE_DIR")) if folder]
    home = Path(os.getenv("XDG_CACHE_HOME") or Path(os.path.expanduser("~"), ".cache"))  # noqa: PTH111
    return [*named, home / "ppsd-dask", Path(tempfile.gettempdir(), f"ppsd-dask-{_USER}")]


def _only_ours_to_write(status: os.stat_result) -> bool:
    """Return True for a file or folder that no other user can change. Cached code gets executed."""
    return not hasattr(os, "getuid") or (status.st_uid in (os.getuid(), 0) and not status.st_mode & 0o022)


def _read_trusted(path: Path) -> bytes:
    """Return a cache entry, or nothing if another user could have written it or put it there."""
    if not hasattr(os, "getuid"):
        return path.read_bytes()
    # The checks are of what was opened, since names can be swapped in a shared folder.
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        with os.fdopen(os.open(path.name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder), "rb") as file:
            return file.read() if all(_only_ours_to_write(os.fstat(each)) for each in (folder, file.fileno())) else b""
    finally:
        os.close(folder)


def _build_name() -> str:
    """Return a name for this CPU and these sources. Unlike nodes may share a home, and Numba misses edited helpers."""
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return f"{llvmlite.binding.get_host_cpu_name()}-{digest.hexdigest()[:12]}"


@functools.cache
def cache_folder() -> Path | None:
    """Return the first usable cache folder, or None when nothing is writable."""
    for root in _cache_roots():
        folder = root / f"{_build_name()}-{_USER}"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Whoever owns the root can swap what is in it, as in a folder that was planted in /tmp.
            if hasattr(os, "getuid") and root.stat().st_uid not in (os.getuid(), 0):
                continue
            folder.mkdir(mode=0o700, exist_ok=True)
            if not _only_ours_to_write(folder.lstat()):
                continue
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
    """Load or compile a kernel under a lock, so that all workers of a node but the first find it in the cache."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # not every file system has locks
            import fcntl

            if folder := cache_folder():
                lock = stack.enter_context((folder / f"{compiled.__name__}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # a child forked meanwhile would keep it past closing
        stack.enter_context(global_compiler_lock)
        stack.enter_context(event.install_listener("numba:compile", _Announcer()))
        return load_or_compile(signature)


class _CheckedFiles:
    """A checked replacement for Numba's cache files, as damaged machine code would crash the process.

    An entry is one file, named by what it was compiled from, and begins with a digest of that name and its content.
    One that fails the check counts as missing, and so is compiled and written again.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self.folder, self.function = folder, function

    def _path(self, key: Any) -> Path:
        code = self.function.__code__
        facts = repr((key, code.co_firstlineno, numba.__version__, sys.version)).encode()
        digest = hashlib.sha256(facts + _source_digest(code.co_filename))
        return self.folder / f"{self.function.__name__}-{digest.hexdigest()[:24]}.kernel"

    @staticmethod
    def _seal(path: Path, content: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + content).digest()

    def load(self, key: Any) -> Any:
        try:
            path = self._path(key)
            stored = _read_trusted(path)
        except OSError:
            return None
        seal, content = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
        return pickle.loads(content) if seal == self._seal(path, content) else None

    def save(self, key: Any, data: Any) -> None:
        content, unfinished = serialize.dumps(data), self.folder / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):  # a full disk costs only time
            try:
                path = self._path(key)
                unfinished.touch(0o600, exist_ok=False)
                unfinished.write_bytes(self._seal(path, content) + content)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if folder := cache_folder():
        _source_digest(function.__code__.co_filename)  # now, since the file may be replaced while this process runs
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            config.CACHE_DIR = previous
        # Numba has no public way to do this, so pyproject.toml bounds its version and a test names what is replaced.
        # Before it loads, Numba imports all that it could ever compile, which takes longer than a small photo.
        # Kernels that allocate nothing need none of it.
        cache = compiled._cache
        cache._cache_file = _CheckedFiles(folder, function)
        cache._impl.locator.ensure_cache_path = lambda: None  # its own folder stays unused, and may not be writable
        cache.load_overload = cache._load_overload
    compiled.compile = functools.partial(_compile_once, compiled, compiled.compile)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of kernels, which is merged into its callers so that vectors stay in registers."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
