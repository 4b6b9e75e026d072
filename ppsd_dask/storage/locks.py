"""Only one run builds a result at a time. A lock is a heartbeat, so a dead run's lock lapses by itself."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import OutputError, printable, writing
from . import is_url
from .atomic import wait_for_turn
from .heartbeat import SILENT_SECONDS, Beat, Heartbeat, beat_name, erase, lives_here, read_beat
from .permissions import folders_of, make_folders


def lock_name(result: str) -> str:
    return beat_name(result, ".lock")


def _is_held(location: str, beat: Beat) -> bool:
    """A process elsewhere is watched for a sign of life, since clocks may differ."""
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
    """Closes the gap between reading a lock and taking it, where the file system allows."""
    with contextlib.ExitStack() as stack:
        if not is_url(location):
            with contextlib.suppress(OSError):  # Windows opens no folders
                descriptor = os.open(Path(location).parent, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                wait_for_turn(descriptor)
        yield


class Lock:
    def __init__(self, result: str, like: Sequence[str] = ()) -> None:
        """`like` are the result's inputs. Any folder that has to be made is no more open than theirs."""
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
        """Two runs can pass at once where storage has no locks, or if this one stalled. The later keeps it."""
        if not self._is_ours():
            raise self._refusal(read_beat(self.location) or {})

    def close(self) -> None:
        self._heart.stop()
        if self._is_ours():
            erase(self.location)
