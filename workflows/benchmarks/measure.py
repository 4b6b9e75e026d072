"""What a command costs."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass

import psutil

PPSD = (sys.executable, "-m", "ppsd_dask")


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    peak: float  # MB, of the process and its children together
    driver: tuple[float, ...]  # the process's own MB over time
    stdout: str


def run(*command) -> Cost:
    totals, own, ended = [0.0], [], threading.Event()

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(process.pid)
            while not ended.is_set():
                with contextlib.suppress(psutil.Error, OSError, IndexError):
                    # The kernel's own high-water mark; the one from wait4 would include this process's.
                    with open(f"/proc/{root.pid}/status") as status:  # noqa: PTH123
                        totals.append(int(status.read().split("VmHWM:")[1].split()[0]) / 1e3)
                    if len(totals) % 10 == 0:
                        own.append(root.memory_info().rss / 1e6)
                        totals.append(own[-1] + sum(each.memory_info().rss / 1e6 for each in root.children(True)))
                ended.wait(0.02)

    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        process = subprocess.Popen(
            [str(each) for each in command], stdout=output, stderr=messages, stdin=subprocess.DEVNULL
        )
        threading.Thread(target=watch, daemon=True).start()
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - start, status
        ended.set()
        output.seek(0)
        messages.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{messages.read()}")
        return Cost(wall, usage.ru_utime + usage.ru_stime, max(totals), tuple(own), output.read())


def best_of(times: int, *command) -> Cost:
    return min((run(*command) for _ in range(times)), key=lambda cost: cost.cpu)


def cpu_seconds(function, *arguments, **options) -> float:
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def wall_seconds(function, *arguments, **options) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start
