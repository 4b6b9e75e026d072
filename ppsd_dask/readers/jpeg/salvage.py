"""What there is of a cut-off JPEG."""

import numpy as np

from .coefficients import unchecked_coefficients
from .from_pixels import recover_coefficients
from .stream import JpegStream


def _units(plane: np.ndarray, down: int, across: int) -> np.ndarray:
    """Which of the units that the components are interleaved in hold any coefficient."""
    used = np.asarray(plane.any(axis=(2, 3)))
    used = np.pad(used, ((0, -len(used) % down), (0, -used.shape[1] % across)))
    return np.asarray(used.reshape(len(used) // down, down, -1, across).any(axis=(1, 3)))


def salvage(stream: JpegStream, has_library: bool) -> tuple[list[np.ndarray], str]:
    """The coefficients, and how much is missing. libjpeg leaves blocks that it never reached at zero: grey."""
    planes = unchecked_coefficients(stream)[0] if has_library else recover_coefficients(stream, checked=False)
    sizes = [(each.down, each.across) if len(planes) > 1 else (1, 1) for each in stream.components]
    units = _units(planes[0], *sizes[0])
    reached = int(np.flatnonzero(units).max(initial=0))
    missing = 1 - reached / units.size
    if reached == units.size - 1 and (stream.is_progressive or stream.scans > 1):
        done = stream.precision_read
        return (
            planes,
            f"cut off in scan {stream.scans}: every row is there, but {1 - done:.0%} of the detail is missing",
        )
    # The unit in which the data ended is made up.
    row, column = divmod(reached, units.shape[1])
    for plane, (down, across) in zip(planes, sizes, strict=True):
        plane[row * down : (row + 1) * down, column * across :] = 0
    return planes, f"cut off: the last {max(missing, 0.01):.0%} of the picture is missing, and is left grey"
