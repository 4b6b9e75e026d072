"""Between libjpeg's quality, which people know, and a quantiser's coarseness."""

import math

from ..codecs.jpeg_model import standard_tables
from ..solver.dct_cells import coarseness_of


def coarseness_at(quality: int) -> float:
    return coarseness_of(standard_tables(quality)[0])


def round_quality(coarseness: float) -> int:
    """The nearest multiple of 5."""
    return min(range(5, 100, 5), key=lambda quality: abs(math.log(coarseness_at(quality) / coarseness)))
