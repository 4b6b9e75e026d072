"""The dither step, for any codec that can be run.

Averaging C(v + n) over noise n smooths the quantiser, as the paper's Jacobian does, but along one vector only.
The result is the decoded plane plus a weighted sum of the moves that the loop proposes. The weights are fitted
per codec and follow the local coding error, which keeps a mismatched stand-in encoder from doing harm.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..codecs.base import Codec
from ..codecs.jpeg_model import whole_blocks
from ..denoisers import resolve
from ..denoisers.native import THRESHOLD, Search, filter_groups, find_matches
from ..kernels.filters import gaussian, shrink
from .admm import Stage, State, as_prior, solve
from .detail import denoiser_work
from .guidance import LinearGuide
from .interval import EVEN, ODD
from .options import SolverOptions
from .planes import CodedPlane, Iterations, jpeg_upsampling
from .tuning import Constants, load_table

ROUNDS = {"low": 1, "medium": 2, "high": 4}
_SHIFTS = ((3, 5), (6, 2), (1, 7), (5, 1))
_NOISE_PERIOD = 256
_FEEDBACK = 0.5
_MOST_SHADES = 8  # the size of AV1's palette
_LEAST_CONTRAST = 48  # a transform leaves few shades only where it is flat


@functools.cache
def _noise_pattern(number: int) -> np.ndarray:
    return np.random.default_rng(number).standard_normal((_NOISE_PERIOD, _NOISE_PERIOD), np.float32)


def positional_noise(number: int, origin: tuple[int, int], shape: tuple[int, ...]) -> np.ndarray:
    """Return unit noise that depends on the place in the image, not on the tile or the worker."""
    rows, columns = (np.arange(at, at + side) % _NOISE_PERIOD for at, side in zip(origin, shape, strict=True))
    return _noise_pattern(number)[rows][:, columns]


def _recompress_shifted(codec: Codec, samples: np.ndarray, count: int) -> np.ndarray:
    """Return the (count, H, W) errors of compressing the samples again, off the file's block grid."""
    height, width = samples.shape
    shifts = _SHIFTS[:count]
    moved = np.array([np.pad(samples, ((y, 8 - y), (x, 8 - x)), mode="symmetric") for y, x in shifts])
    back = [each[y : y + height, x : x + width] for each, (y, x) in zip(codec(moved), shifts, strict=True)]
    return np.array(back) - samples


def measure_step(codec: Codec, samples: np.ndarray) -> float:
    """Return the step of a uniform quantiser with the codec's error, on content that is off its lattice."""
    probe = gaussian(np.roll(samples, (3, 5), (0, 1)), 0.6)
    return float(np.sqrt(12 * np.mean((codec(probe[None])[0] - probe) ** 2)))


def _in_palette_blocks(luma: np.ndarray) -> np.ndarray:
    """Return a mask of the blocks that AV1 coded as a few exact shades, in a plane that starts on the block grid.

    Such a block of text has no ringing, and smoothing only harms it.
    """
    padded = np.rint(whole_blocks(luma)).astype(np.int16)
    blocks = padded.reshape(len(padded) // 8, 8, -1, 8).swapaxes(1, 2)
    shades = np.sort(blocks.reshape(*blocks.shape[:2], -1))
    is_few = np.count_nonzero(np.diff(shades), axis=-1) < _MOST_SHADES
    found = is_few & (shades[..., -1] - shades[..., 0] >= _LEAST_CONTRAST)
    found |= is_few & sliding_window_view(np.pad(found, 1), (3, 3)).any(axis=(2, 3))  # the paper between the letters
    return found.repeat(8, 0).repeat(8, 1)[: luma.shape[0], : luma.shape[1]]


@dataclass(frozen=True)
class RecodedPlane(CodedPlane):
    """A decoded plane whose codec is known only by running it."""

    samples: np.ndarray
    codec: Codec  # the file's encoder, or a stand-in for it
    family: str  # names the fitted weights
    step: float  # of the file's quantiser, on the scale 0..255
    origin: tuple[int, int] = (0, 0)
    factors: tuple[int, int] = (1, 1)
    is_kept: bool = False  # coded too finely to gain; it only guides the other planes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    @property
    def quantiser(self) -> tuple[str, float]:
        return self.family, self.step

    def decode(self) -> np.ndarray:
        return self.samples

    def table_name(self, options: SolverOptions, luma: np.ndarray | None) -> str:
        return f"{self.family}-{options.effort if luma is None else 'chroma'}"

    def proposals(self, options: SolverOptions, luma: np.ndarray | None) -> tuple[list[np.ndarray], Iterations]:
        return _luma_moves(self, options) if luma is None else (_chroma_moves(self, options, luma), ())

    def restore(self, options: SolverOptions, luma: np.ndarray | None) -> tuple[np.ndarray, Iterations]:
        if self.is_kept:
            return self.samples, ()
        moves, history = self.proposals(options, luma)
        result = self.samples.copy()
        for weight, move in zip(load_table(self.table_name(options, luma)).at(self.step).values(), moves, strict=True):
            result += weight * move
        return result, history

    def project(self, restored: np.ndarray) -> np.ndarray:
        if self.family != "avif" or self.factors != (1, 1):
            return restored
        return np.where(_in_palette_blocks(self.samples), self.samples, restored)

    def black_box(self) -> Codec:
        return self.codec.for_probing()

    def upsampling(self, options: SolverOptions) -> Constants:
        return jpeg_upsampling(0.5 * self.step)


def _luma_moves(plane: RecodedPlane, options: SolverOptions) -> tuple[list[np.ndarray], Iterations]:
    decoded, rounds = plane.samples, ROUNDS[options.effort]
    shifted = _recompress_shifted(plane.codec, decoded, rounds)
    # A measured step already is the coding error; a transform coder's error is far below its step in flat areas.
    floor = plane.step * (0.29 if plane.family in ("quantiser", "function") else 0.05)
    error = np.sqrt(gaussian(np.mean(shifted * shifted, axis=0), 6.0) + floor * floor + 1e-6)
    levels = shrink(error, (8, 8))
    moves, work = [shifted.mean(axis=0)], denoiser_work(decoded, options, is_chroma=False)

    def misfit(v: np.ndarray, number: int) -> np.ndarray:
        noise = error * positional_noise(number, plane.origin, decoded.shape)
        residual = decoded - plane.codec(np.array([v + noise, v - noise])).mean(axis=0)
        moves.extend((v - decoded, residual))
        return residual

    def forward(target: np.ndarray, state: State) -> np.ndarray:
        return target + _FEEDBACK * misfit(target, state.done) if state.done else decoded

    def locally_adapted(noisy: np.ndarray, sigma: float, state: State) -> np.ndarray:
        scale = levels * sigma / plane.step
        matches = find_matches(noisy, Search(12, ODD if state.done % 2 else EVEN), work)
        pilot = filter_groups(noisy, matches, THRESHOLD * 4, levels=scale)
        return filter_groups(noisy, matches, 4.0, pilot=pilot, levels=scale)

    prior = locally_adapted if options.denoiser == "native" else as_prior(resolve(options.denoiser))
    # The coding error is about a quarter of the step where there is detail.
    first = plane.step / 4 * max(options.strength, 1) * (1.4 if options.denoiser == "native" else 0.9)
    stages = [Stage(first * (0.7 if number else 1), dual_after=0) for number in range(rounds)]
    state = solve(State.start(decoded), stages, forward, prior, callback=options.callback)
    misfit(state.v, rounds)
    busy = error / (error + 0.15 * plane.step)
    moves += [gaussian(move, 1.0) for move in (moves[0], moves[-2], moves[-1])]
    return moves + [move * busy for move in moves], state.history


def _chroma_moves(plane: RecodedPlane, options: SolverOptions, luma: np.ndarray) -> list[np.ndarray]:
    """Return the changes to chroma that are then weighed. Following luma gains more than running the encoder."""
    decoded, sigma = plane.samples, 0.12 * plane.step * max(options.strength, 1)
    guided = [LinearGuide(luma, window, 6.0).filter(decoded - 128, 1.0) + 128 for window in (1.0, 2.0, 4.0)]
    blend = (decoded + guided[1]) / 2
    if options.denoiser == "native":
        work = denoiser_work(decoded, options, is_chroma=True)
        smooth = filter_groups(blend, find_matches(blend, Search(6, EVEN), work), THRESHOLD * sigma)
    else:
        smooth = resolve(options.denoiser)(blend, sigma)
    moves = [each - decoded for each in (*guided, smooth, gaussian(decoded, 1.0), gaussian(decoded, 2.0))]
    # The true chroma lies within a fraction of a step, so large proposals mean that the model is wrong there.
    doubt = gaussian(moves[1] * moves[1], 2.0) / (0.1 * plane.step) ** 2
    trust = 1 / np.sqrt(1 + doubt)
    return [move * weight for weight in (trust, trust * trust) for move in moves]
