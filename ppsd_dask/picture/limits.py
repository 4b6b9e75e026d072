"""Refuse an image from its header, before memory is spent on it."""

import math
from dataclasses import dataclass

from ..errors import PpsdError, UnreadableError

MAX_PIXELS = 500_000_000
_ALWAYS_FITS = 2**28  # bytes; below this, asking the system costs more than it is worth


class TooLargeForOneTask(PpsdError):
    """The image is fine, but should be split into tiles. The argument is its number of pixels."""


def free_memory() -> int:
    """Return what this process may still take, within any container's or job's limit."""
    import psutil
    from distributed.system import memory_limit

    process = psutil.Process()
    room = [psutil.virtual_memory().available, memory_limit() - process.memory_info().rss]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(address_space - process.memory_info().vms)
    return max(0, min(room))


@dataclass(frozen=True)
class Limits:
    max_pixels: int = MAX_PIXELS
    task_pixels: float = math.inf
    salvage: bool = False  # take what there is of a cut-off JPEG

    def check_whole(self, shape: tuple[int, ...], bytes_per_pixel: float) -> None:
        """Refuse an image, or a tile of one, that is too large to be held at once."""
        height, width = shape[:2]
        if height < 1 or width < 1:
            raise UnreadableError(f"its header gives a size of {width}x{height}")
        if height * width > self.max_pixels:
            raise UnreadableError(f"too large: {width}x{height} is over --max-pixels {self.max_pixels}")
        needed = height * width * bytes_per_pixel
        if needed > _ALWAYS_FITS and needed > (free := free_memory()):
            raise UnreadableError(
                f"too large: {width}x{height} needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free"
            )
        self.check_task(height * width)

    def check_task(self, pixels: int) -> None:
        if pixels > self.task_pixels:
            raise TooLargeForOneTask(pixels)
