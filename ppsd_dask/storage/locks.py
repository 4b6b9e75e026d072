"""Heartbeats, and locks that let only one run build a result at a time.

A heartbeat is a small file that a process rewrites while it lives, so that any node can tell whether it does.
A lock is a heartbeat, so a dead run's lock lapses by itself.
"""

import contextlib
import functools
import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import OutputError, printable, writing
from . import is_url, remove, signature
from .atomic import folders_of, hidden_name, make_folders, read_json, scratch_name, wait_for_turn, write_json
from .ownership import remove_if_ours, working_name

VERSION = 1
BEAT_SECONDS = 5
SILENT_SECONDS = 30  # after which a process on another machine counts as dead
_LARGEST = 2**16  # bytes
Beat = dict[str, Any]


def read_beat(location: str) -> Beat | None:
    """Return the content of a heartbeat, or None for any other file."""
    if not is_url(location) and (signature(location) or (math.inf,))[0] > _LARGEST:
        return None
    beat = read_json(location)
    return beat if beat and {"machine", "pid", "time"} <= beat.keys() else None


def beat_name(beside: str, role: str) -> str:
    return working_name(hidden_name(beside.rstrip("/"), role), read_beat)


@functools.cache
def _machine() -> str:
    """Return a name for the space in which a process id means something. Containers may share a host name."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _started(pid: int) -> float | None:
    """Return a process's start time, which tells it from a later one with its id."""
    import psutil

    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None


def lives_here(beat: Beat) -> bool | None:
    """Return whether a heartbeat's process lives, or None if it is on another machine."""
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
    """Rewrites a heartbeat from a thread. `state` gives each beat's content, or None to end the beating."""

    def __init__(self, location: str | None, state: Callable[[], Beat | None]) -> None:
        self.has_beaten = False
        self.location, self.state, self.token = location, state, secrets.token_hex(8)
        self._who = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
        self._who |= {"process_start": _started(os.getpid()), "token": self.token}
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._keep_beating, daemon=True)

    def beat(self, state: Beat) -> None:
        if self.location:
            write_json(
                self.location, {"version": VERSION, "type": "heartbeat", "time": time.time(), **self._who, **state}
            )
            self.has_beaten = True

    def _keep_beating(self) -> None:
        while not self._stopping.wait(BEAT_SECONDS) and (state := self.state()) is not None:
            with contextlib.suppress(OutputError):  # the work itself will tell of a full disk
                self.beat(state)

    def start(self, state: Beat | None) -> None:
        if state is not None:
            self.beat(state)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()


def erase(location: str) -> None:
    with contextlib.suppress(OSError):
        remove(scratch_name(location))
    remove_if_ours(location, read_beat)


def lock_name(result: str) -> str:
    return beat_name(result, ".lock")


def _is_held(location: str, beat: Beat) -> bool:
    """Return True if a lock's holder lives. One on another machine is watched, since clocks may differ."""
    if (is_alive := lives_here(beat)) is not None:
        return is_alive
    silent = time.time() - beat.get("time", 0)
    deadline = time.monotonic() + (0 if silent > 10 * SILENT_SECONDS else SILENT_SECONDS)
    while time.monotonic() < deadline:
        time.sleep(0.5)
        if (now := read_beat(location)) != beat:
            return now is not None
    return False


@contextlib.contextmanager
def _one_at_a_time(location: str) -> Iterator[None]:
    """Close the gap between reading a lock and taking it, where the file system allows."""
    with contextlib.ExitStack() as stack:
        if not is_url(location):
            with contextlib.suppress(OSError):  # Windows opens no folders
                descriptor = os.open(Path(location).parent, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                wait_for_turn(descriptor)
        yield


class Lock:
    """The right to build a result, until it is closed."""

    def __init__(self, result: str, like: Sequence[str] = ()) -> None:
        """Take the lock, or raise an OutputError. A new folder is no more open than those of the inputs `like`."""
        with writing(result):
            if not is_url(result):
                make_folders(Path(result).parent, folders_of(like))
            self.result, self.location = result, lock_name(result)
        self._heart = Heartbeat(self.location, lambda: {} if self._is_ours() else None)
        earlier = read_beat(self.location)
        if earlier and _is_held(self.location, earlier):
            raise self._refusal(earlier)
        with writing(result), _one_at_a_time(self.location):
            if (now := read_beat(self.location)) and now != earlier:
                raise self._refusal(now)
            self._heart.start({})

    def _refusal(self, beat: Beat) -> OutputError:
        who = f"process {printable(beat.get('pid'))} on {printable(beat.get('host'))}"
        return OutputError(f"{printable(self.result)}: another run is writing it ({who})")

    def _is_ours(self) -> bool:
        beat = read_beat(self.location)
        return beat is None or beat.get("token") == self._heart.token

    def check(self) -> None:
        """Raise an OutputError if a later run took the lock: storage may have no locks, or this run stalled."""
        if not self._is_ours():
            raise self._refusal(read_beat(self.location) or {})

    def close(self) -> None:
        self._heart.stop()
        if self._is_ours():
            erase(self.location)
