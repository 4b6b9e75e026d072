"""The paper's iteration as three rounds of tasks: block columns, block solves, then denoised tiles."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...clusters import Progress, Rounds, Runner, Task
from ...codecs.base import Codec
from ...denoisers import Denoiser, resolve
from ...errors import PpsdError, printable
from ...geometry import Box, Grid, tiles
from ...solver.admm import State
from ...solver.paper.jacobian import count_blocks, from_blocks, probe_columns, solve_blocks, to_blocks
from ...solver.paper.parameters import Parameters
from .checkpoint import InMemory, Stored, read_group

_SHARD_VALUES = 2**19  # Jacobian entries in one shard
_GROUP_VALUES = 2**22  # and in one solve, unless a single block has more
_MOST_SHARDS = 1500  # unless that leaves each worker only a few
_SHARDS_PER_WORKER = 16  # at the end, workers wait for about half a shard
_WORKERS_PER_SHARD_IN_A_TASK = 64  # a task takes more shards on a larger cluster, to spare its scheduler
_DENOISER_HALO = 40


@dataclass(frozen=True)
class Chunking:
    """How the Jacobian, which is [block, column, row], is cut: one solve's blocks by one shard's columns.

    No value depends on the chunking, so it may follow the number of workers.
    """

    shape: tuple[int, int, int]
    chunks: tuple[int, int, int]

    @classmethod
    def of(cls, shape: tuple[int, ...], parameters: Parameters, workers: int = 1) -> "Chunking":
        blocks, size = math.prod(count_blocks(shape, parameters.block)), parameters.columns
        columns = max(-(-size // _MOST_SHARDS), min(size // 8, _SHARD_VALUES // (blocks * size)))
        if workers > 1:
            columns = max(1, min(columns, size // (_SHARDS_PER_WORKER * workers)))
        return cls((blocks, size, size), (min(blocks, max(1, _GROUP_VALUES // size**2)), columns, size))

    def spans(self, axis: int) -> list[slice]:
        length, step = self.shape[axis], self.chunks[axis]
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    @property
    def bytes(self) -> int:
        """The Jacobian's size in storage, where the last chunks are padded."""
        return 4 * len(self.spans(0)) * len(self.spans(1)) * math.prod(self.chunks)


def shards_by_task(shards: list[slice], workers: int, images: int = 1) -> Iterator[list[slice]]:
    """Yield the shards of each task, for one of so many `images` that share the workers.

    Alone, long tasks go first, and single shards fill the gaps at the end. Among three or more, the others fill those
    gaps, so all tasks are alike. The images together have about three for each worker, as with fewer, one image's
    next columns would not be ready when the others' end.
    """
    longest = max(1, workers // _WORKERS_PER_SHARD_IN_A_TASK)
    while shards:
        if images > 2:
            size, count = max(1, min(longest, len(shards) * images // (3 * workers))), len(shards)
        else:
            size, count = max(1, min(longest, (len(shards) - 1) // workers)), workers
        turn, shards = shards[: size * count], shards[size * count :]
        yield from (turn[start : start + size] for start in range(0, len(turn), size))


@contextlib.contextmanager
def _opened(stored: Stored) -> Iterator[Any]:
    if isinstance(stored, str):
        from ..chunks import opened_on_worker

        with opened_on_worker(stored, stored) as array:
            yield array
    else:
        yield stored


def _read(point: Stored) -> np.ndarray:
    with _opened(point) as array:
        return array[0] if isinstance(point, str) else array


def recompress(point: Stored, codec: Codec) -> np.ndarray:
    return codec(_read(point)[None])[0]


def write_columns(
    jacobian: Stored, shards: list[slice], point: Stored, codec: Codec, parameters: Parameters, resume: bool
) -> int:
    """Probe the codec for some shards of the Jacobian, and return how many columns they have."""
    x = _read(point)
    with _opened(jacobian) as array:
        for columns in shards:
            region = slice(None), columns, slice(None)
            if resume and isinstance(jacobian, str):
                from ..chunks import is_written

                if is_written(jacobian, array, region):
                    continue
            array[region] = probe_columns(codec, x, range(columns.start, columns.stop), parameters)
    return shards[-1].stop - shards[0].start


def solve_group(
    jacobian: Stored, group: slice, misfit: np.ndarray, pull: np.ndarray, parameters: Parameters
) -> np.ndarray:
    if isinstance(jacobian, str):
        with _opened(jacobian) as array:
            columns = read_group(jacobian, array, group)
    else:
        columns = jacobian[group]
    if np.isnan(columns).any():
        raise PpsdError(
            f"{printable(jacobian)}: columns are missing or damaged; all nodes must share the scratch space"
        )
    return solve_blocks(columns, misfit, pull, parameters)


@dataclass(frozen=True)
class JacobianStep:
    """The forward step of Algorithm 1, for one plane."""

    decoded: np.ndarray
    codec: Codec
    parameters: Parameters
    plane: int
    store: InMemory
    runner: Runner  # by whose size the tasks are cut
    progress: Progress

    def linearise(self, state: State) -> Rounds[tuple[Stored, np.ndarray]]:
        """Compute the codec's Jacobian and its value, both at `state.x`."""
        chunking = Chunking.of(self.decoded.shape, self.parameters, self.runner.workers)
        jacobian, earlier = self.store.jacobian(self.plane, state.done, chunking.shape, chunking.chunks)
        point, value = self.store.point(self.plane, state), np.empty_like(state.x)
        label, done = f"plane {self.plane + 1}, iteration {state.done + 1}: columns", 0

        def count(columns: int) -> None:
            nonlocal done
            done += columns
            self.progress(label, done, self.parameters.columns)

        count(0)
        shards, rest = (
            Chunking(chunking.shape, earlier or chunking.chunks).spans(1),
            (point, self.codec, self.parameters),
        )
        tasks = [
            Task(write_columns, (jacobian, each, *rest, bool(earlier)), count, runs_alone=True)
            for each in shards_by_task(shards, self.runner.workers, self.runner.open_jobs)
        ]
        # As an iterator they queue behind other images' columns, while a list of solves goes ahead of those.
        yield iter([*tasks, Task(recompress, (point, self.codec), partial(np.copyto, value))])
        return jacobian, value

    def __call__(self, target: np.ndarray, state: State) -> Rounds[np.ndarray]:
        jacobian, value = yield from self.linearise(state)
        misfit = to_blocks(self.decoded - value, self.parameters.block)
        pull = to_blocks(target - state.x, self.parameters.block)
        moves = np.empty_like(pull)
        yield [
            Task(
                solve_group,
                (jacobian, group, misfit[group], pull[group], self.parameters),
                partial(moves.__setitem__, group),
                runs_alone=True,
            )
            for group in Chunking.of(self.decoded.shape, self.parameters).spans(0)
        ]
        return state.x + from_blocks(moves, target.shape, self.parameters.block)


def _denoise_tile(denoiser: str | Denoiser, noisy: np.ndarray, sigma: float, box: Box, window: Box) -> np.ndarray:
    return resolve(denoiser)(noisy, sigma)[box.relative_to(window).slices]


def denoise_tiles(denoiser: str | Denoiser, noisy: np.ndarray, sigma: float, side: int) -> Rounds[np.ndarray]:
    """Denoise a plane in haloed tiles, each of which is a task."""
    result, whole = noisy.copy(), Box.around(noisy.shape)
    windows = ((box, box.grown(_DENOISER_HALO, Grid((4, 4))).clipped(whole)) for box in tiles(noisy.shape, side))
    if sigma > 0:
        yield [
            Task(
                _denoise_tile,
                (denoiser, noisy[window.slices], sigma, box, window),
                partial(result.__setitem__, box.slices),
                runs_alone=True,
            )
            for box, window in windows
        ]
    return result
