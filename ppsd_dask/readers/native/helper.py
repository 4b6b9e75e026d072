"""The helper's side: answer calls on standard input until it closes."""

import contextlib
import os
import pickle
import re
import signal
import time
import warnings
from typing import Any, BinaryIO

from ...errors import OutputError, UnreadableError, reason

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
