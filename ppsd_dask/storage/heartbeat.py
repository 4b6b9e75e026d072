"""A small file that a process rewrites while it lives, so that any node can tell whether it does."""

import contextlib
import functools
import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import OutputError
from . import is_url, remove, signature
from .atomic import hidden_name, read_json, scratch_name, write_json
from .ownership import remove_if_ours, working_name

VERSION = 1
BEAT_SECONDS = 5
SILENT_SECONDS = 30  # after which a process on another machine counts as dead
_LARGEST = 2**16  # bytes

Beat = dict[str, Any]


def read_beat(location: str) -> Beat | None:
    """None unless it is a heartbeat."""
    if not is_url(location) and (signature(location) or (math.inf,))[0] > _LARGEST:
        return None
    beat = read_json(location)
    return beat if beat and {"machine", "pid", "time"} <= beat.keys() else None


def beat_name(beside: str, role: str) -> str:
    return working_name(hidden_name(beside.rstrip("/"), role), read_beat)


@functools.cache
def _machine() -> str:
    """Names the space in which a process id means something. Containers may share a host name."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _started(pid: int) -> float | None:
    """Tells a process from a later one with its id."""
    import psutil

    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None


def lives_here(beat: Beat) -> bool | None:
    """None if the process is on another machine."""
    if beat.get("machine") != _machine():
        return None
    started = _started(beat["pid"])
    return started is not None and abs(started - beat["process_start"]) < 2


def seems_alive(beat: Beat) -> bool:
    if beat.get("ended"):
        return False
    is_alive = lives_here(beat)
    return time.time() - beat.get("time", 0) < SILENT_SECONDS if is_alive is None else is_alive


class Heartbeat:
    """`news` is called before each beat, on the beating thread. If it gives None, the beating ends."""

    def __init__(self, location: str | None, news: Callable[[], Beat | None]) -> None:
        self.has_beaten = False
        self.location, self.news, self.token = location, news, secrets.token_hex(8)
        self._who = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
        self._who |= {"process_start": _started(os.getpid()), "token": self.token}
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._keep_beating, daemon=True)

    def beat(self, news: Beat) -> None:
        if self.location:
            write_json(
                self.location, {"version": VERSION, "type": "heartbeat", "time": time.time(), **self._who, **news}
            )
            self.has_beaten = True

    def _keep_beating(self) -> None:
        while not self._stopping.wait(BEAT_SECONDS) and (news := self.news()) is not None:
            with contextlib.suppress(OutputError):  # the work itself will tell of a full disk
                self.beat(news)

    def start(self, news: Beat | None) -> None:
        if news is not None:
            self.beat(news)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()


def erase(location: str) -> None:
    with contextlib.suppress(OSError):
        remove(scratch_name(location))
    remove_if_ours(location, read_beat)
