"""Native decoders run in a helper process, so that a file which crashes one fails alone, under any scheduler.

The modules here are what a helper imports, and so they import nothing heavy. Forking would be quicker to start,
but is unsafe beside threads and missing on Windows; `multiprocessing` would import the user's script again.
"""

import atexit
import contextlib
import functools
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

from ...errors import OutputError, UnreadableError, reason

Result = TypeVar("Result")
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_FROM_OUTSIDE = {getattr(signal, name, None) for name in ("SIGKILL", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")}
_TRIES = 3
_spent = threading.local()


def helper_seconds() -> float:
    """Return the CPU time that helper processes have spent on this thread's calls."""
    return getattr(_spent, "seconds", 0.0)


class _Helper:
    def __init__(self) -> None:
        # It should hand a large image's memory back at once.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )

    def call(self, request: tuple[Any, ...]) -> tuple[Any, Exception | None]:
        pickle.dump(request, self.process.stdin, protocol=5)
        self.process.stdin.flush()
        answer = pickle.load(self.process.stdout)
        _spent.seconds = helper_seconds() + pickle.load(self.process.stdout)
        return answer

    def end(self) -> int:
        self.process.kill()
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        return self.process.wait()


_started: list[_Helper] = []
_idle: list[_Helper] = []
_starting = threading.Lock()  # a fork waits for it, as a helper that is half started cannot be disowned


def _end_all() -> None:
    for helper in _idle:
        helper.end()


def _disown_all() -> None:
    """Detach a forked child from its parent's helpers, which it must neither write to nor keep alive."""
    with open(os.devnull, "r+b") as nothing:  # noqa: PTH123
        for helper in _started:
            helper.process.returncode = 0
            for pipe in (helper.process.stdin, helper.process.stdout):
                if not pipe.closed:
                    os.dup2(nothing.fileno(), pipe.fileno(), inheritable=False)
    _idle.clear()
    _starting.release()


@functools.cache
def _install_hooks() -> None:
    """Install the hooks for exit and fork, with the first helper. An import must not change its host."""
    atexit.register(_end_all)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_starting.acquire, after_in_parent=_starting.release, after_in_child=_disown_all)


def _take() -> _Helper:
    with _starting:
        _install_hooks()
        while _idle:
            if (helper := _idle.pop()).process.poll() is None:
                return helper
        _started[:] = [*(each for each in _started if each.process.returncode is None), _Helper()]
        return _started[-1]


def warm_up() -> None:
    """Let a helper start while this process imports the solver."""
    _idle.append(_take())


class _KilledError(Exception):
    """The helper was ended from outside, which says nothing about the file."""


def _call_once(request: tuple[Any, ...]) -> Any:
    helper = _take()
    try:
        result, error = helper.call(request)
    except (EOFError, OSError, pickle.UnpicklingError):
        with contextlib.suppress(subprocess.TimeoutExpired):
            helper.process.wait(2)
        has_ended, status = helper.process.poll() is not None, helper.end()
        how = signal.strsignal(-status) if status < 0 else f"status {status}"
        if has_ended and -status in _FROM_OUTSIDE:
            raise _KilledError(how) from None
        raise UnreadableError(f"its decoder crashed on it ({how})") from None
    except BaseException:
        helper.end()
        raise
    _idle.append(helper)
    if error:
        raise error
    return result


def isolated(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call a function in a helper process, and again in a new one if that is killed from outside."""
    for _ in range(_TRIES):
        try:
            return _call_once((function, arguments, options))
        except _KilledError as error:
            how = str(error)
    raise UnreadableError(f"its decoder was killed {_TRIES} times from outside ({how}), perhaps for lack of memory")


_UNSUPPORTED = re.compile("unsupported|not supported|not implemented", re.IGNORECASE)


def _answer(requests: BinaryIO) -> tuple[Any, Exception | None]:
    function, arguments, options = pickle.load(requests)
    try:
        return function(*arguments, **options), None
    except (UnreadableError, OutputError, MemoryError, NotImplementedError) as error:
        return None, error
    except Exception as error:  # libraries' own exceptions do not all survive pickling
        if _UNSUPPORTED.search(reason(error)):
            return None, UnreadableError(f"its decoder does not support it ({reason(error)})")
        return None, ValueError(reason(error))


def serve() -> None:
    """Answer calls on standard input until it closes. This is all that a helper does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    with contextlib.suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a decoder prints must not mix with the answers
    os.chdir(os.path.abspath(os.sep))  # noqa: PTH100  It may outlive the folder that it started in.
    import numpy  # noqa: F401  While the first call is still on its way.

    while requests.peek(1):
        start = time.process_time()
        pickle.dump(_answer(requests), answers, protocol=5)
        pickle.dump(time.process_time() - start, answers)
        answers.flush()
