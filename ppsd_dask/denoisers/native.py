"""Two-stage BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007), with its published constants."""

import numpy as np

from .collaborative import filter_groups
from .matching import Search, find_matches

THRESHOLD = 2.7

# The stages use different reference grids, so that their errors differ.
_FIRST = Search(19, ((0, 1), (2, 3)))
_SECOND = Search(19, ((1, 0), (3, 2)))


def bm3d(image: np.ndarray, sigma: float) -> np.ndarray:
    """Remove white Gaussian noise of standard deviation `sigma` from a 2-D image."""
    basic = filter_groups(image, find_matches(image, _FIRST), THRESHOLD * sigma, wavelet=True)
    return filter_groups(image, find_matches(basic, _SECOND), sigma, pilot=basic)
