"""A denoiser is any function of a 2-D float32 image on the scale 0..255 and the noise's standard deviation."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

Denoiser = Callable[["np.ndarray", float], "np.ndarray"]

DENOISERS = {"native": ".native", "bm3d": ".package"}


def resolve(denoiser: str | Denoiser) -> Denoiser:
    """The function behind a name. A user's own function gets its results checked."""
    if isinstance(denoiser, str):
        return importlib.import_module(DENOISERS[denoiser], __name__).bm3d

    import numpy as np

    def checked(image: np.ndarray, sigma: float) -> np.ndarray:
        result = np.array(denoiser(image.copy(), sigma), np.float32)
        if result.shape != image.shape or not np.isfinite(result).all():
            raise ValueError(f"the denoiser must return finite values of shape {image.shape}")
        return result

    return checked
