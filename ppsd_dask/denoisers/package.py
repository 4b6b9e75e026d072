"""The BM3D authors' own `bm3d` package: a closed binary for non-commercial use, loaded only on request."""

import threading

import numpy as np

from ..errors import PpsdError, reason

# The binary keeps its working state in globals.
_LOCK = threading.Lock()


def bm3d(image: np.ndarray, sigma: float) -> np.ndarray:
    try:
        import bm3d as package
    except (ImportError, OSError) as error:
        raise PpsdError(f"the bm3d package cannot be loaded here: {reason(error)}") from error

    profile = package.BM3DProfile()
    profile.num_threads = 1  # it is deterministic only on one thread
    height, width = image.shape
    padded = np.pad(image, ((0, max(0, 16 - height)), (0, max(0, 16 - width))), mode="symmetric")
    with _LOCK:
        return package.bm3d(padded, sigma, profile)[:height, :width].astype(np.float32)
