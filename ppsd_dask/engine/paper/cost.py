"""What an iteration of the paper's method costs, from timing a sample once for each kind of work."""

import math
import threading
import time
from collections.abc import Callable, Hashable

import numpy as np

from ...codecs.base import Codec, FileCodec
from ...denoisers import Denoiser, resolve
from ...solver.paper.jacobian import LARGE_BLOCK, count_calls, probe_columns, solve_blocks, to_blocks
from ...solver.paper.parameters import Parameters

_PIECE, _PIECES = 64, 4  # the sample is at most 4x4 pieces of 64x64 pixels
_LARGE_SOLVE = 3e-8  # seconds for each entry of a large block's Jacobian, which is little beside its probes

_timing = threading.Lock()
_known: dict[Hashable, tuple[float, float]] = {}


def _seconds(work: Callable[[], object]) -> float:
    """Time some work by the process's CPU or the clock. `thread_time` would miss the thread in which x265 codes."""
    cpu, clock = time.process_time(), time.perf_counter()
    work()
    return min(time.process_time() - cpu or math.inf, time.perf_counter() - clock)


def _sample(plane: np.ndarray) -> np.ndarray:
    """Return pieces from all over the plane, since an encoder's time follows the detail."""

    def spread(side: int) -> np.ndarray:
        if side <= _PIECE * _PIECES:
            return np.arange(side)
        starts = ((np.arange(_PIECES) + 0.5) / _PIECES * (side // _PIECE)).astype(int) * _PIECE
        return (starts[:, None] + np.arange(_PIECE)).ravel()

    return plane[np.ix_(*map(spread, plane.shape))]


def _measure(sample: np.ndarray, codec: Codec, parameters: Parameters, denoiser: str | Denoiser) -> tuple[float, float]:
    """Return the seconds for each pixel of one codec call, and of the rest of an iteration."""
    denoise, corner, first = resolve(denoiser), sample[:_PIECE, :_PIECE].copy(), range(1)
    codec(corner[None])  # loading is not part of the cost
    denoise(corner, parameters.sigma or 1)
    call = _seconds(lambda: probe_columns(codec, sample, first, parameters))
    rest = _seconds(lambda: denoise(sample, parameters.sigma)) if parameters.sigma else 0.0
    if (size := parameters.columns) >= LARGE_BLOCK:
        rest += _LARGE_SOLVE * size * sample.size
    else:
        blocks = to_blocks(sample, parameters.block)
        rest += _seconds(lambda: solve_blocks(np.ones((len(blocks), size, size), "f"), blocks, blocks, parameters))
    return call / count_calls(codec, sample, first, parameters) / sample.size, rest / sample.size


def iteration_seconds(plane: np.ndarray, codec: Codec, parameters: Parameters, denoiser: str | Denoiser) -> float:
    """Estimate an iteration's CPU time. Planes share a timing if their codec, rate and size are alike."""
    sample = _sample(plane)
    # A codec's first setting is its quality, for which delta stands in coarsely, as it follows the rate.
    settings = tuple(vars(codec).values())[1:] if isinstance(codec, FileCodec) else ()
    name = str(codec) if codec.name == "function" else codec.name
    likeness = round(2 * math.log2(parameters.delta)), round(math.log2(sample.size))
    key = name, settings, likeness, parameters.block, id(denoiser) if callable(denoiser) else denoiser
    with _timing:
        if key not in _known:
            _known[key] = _measure(sample, codec, parameters, denoiser)
    call, rest = _known[key]
    return (call * count_calls(codec, plane, range(1), parameters) * parameters.columns + rest) * plane.size
