"""Section III of the paper: the best linear approximation of a quantiser over [x0 - delta, x0 + delta].

Arguments broadcast against each other.

>>> float(two_level(0.0, 1.0).slope)
0.75
"""

from .quantisers import Linearisation, two_level, uniform
from .transform_coding import TransformLinearisation, filter_response, transform_coder

__all__ = ["Linearisation", "TransformLinearisation", "filter_response", "transform_coder", "two_level", "uniform"]
