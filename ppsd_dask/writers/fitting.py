"""The name by which the report still calls `adapting`."""

import numpy as np

from ..picture.source import Info
from . import SINKS, adapting


def fit_pixels(kind: str, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    return adapting.adapt_pixels(SINKS[kind], pixels, info)
