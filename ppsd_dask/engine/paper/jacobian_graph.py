"""The paper's iteration as three rounds of tasks: block columns, block solves, then denoised tiles."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...clusters.progress import Progress
from ...clusters.runner import Runner
from ...clusters.tasks import Task
from ...codecs.base import Codec
from ...denoisers import Denoiser, resolve
from ...errors import PpsdError, printable
from ...picture.geometry import Box, Grid, tiles
from ...solver.admm import State
from ...solver.paper.jacobian import count_blocks, from_blocks, probe_columns, solve_blocks, to_blocks
from ...solver.paper.parameters import Parameters
from .checkpoint import InMemory, Stored

_SHARD_VALUES = 2**19  # Jacobian entries in one shard
_GROUP_VALUES = 2**22  # and in one solve, unless a single block has more
_MOST_SHARDS = 1500  # unless that leaves each worker only a few
_SHARDS_PER_WORKER = 16  # at the end, workers wait for about half a shard
_WORKERS_PER_SHARD_IN_A_TASK = 64  # a task takes more shards on a larger cluster, to spare its scheduler
_DENOISER_HALO = 40


@dataclass(frozen=True)
class Layout:
    """The Jacobian is [block, column, row]. A chunk is one solve's blocks by one shard's columns.

    No value depends on the layout, so it may follow the number of workers.
    """

    shape: tuple[int, int, int]
    chunks: tuple[int, int, int]

    @classmethod
    def of(cls, shape: tuple[int, ...], parameters: Parameters, workers: int = 1) -> "Layout":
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
        """With the last chunks padded, as they are stored."""
        return 4 * len(self.spans(0)) * len(self.spans(1)) * math.prod(self.chunks)


def shares(shards: list[slice], workers: int) -> Iterator[list[slice]]:
    """The shards of each task. Long tasks go first, and single shards fill the gaps at the end."""
    while shards:
        size = max(1, min(workers // _WORKERS_PER_SHARD_IN_A_TASK, (len(shards) - 1) // workers))
        turn, shards = shards[: size * workers], shards[size * workers :]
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
    """Returns how many columns are now there."""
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
        from .shards import read_group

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
    keeper: InMemory
    runner: Runner
    progress: Progress

    def linearise(self, state: State) -> tuple[Stored, np.ndarray]:
        """The codec's Jacobian and its value, both at `state.x`."""
        layout = Layout.of(self.decoded.shape, self.parameters, self.runner.workers)
        jacobian, earlier = self.keeper.jacobian(self.plane, state.done, layout.shape, layout.chunks)
        point, value = self.keeper.point(self.plane, state), np.empty_like(state.x)
        label, done = f"plane {self.plane + 1}, iteration {state.done + 1}: columns", 0

        def count(columns: int) -> None:
            nonlocal done
            done += columns
            self.progress(label, done, self.parameters.columns)

        count(0)
        tasks = [
            Task(write_columns, (jacobian, each, point, self.codec, self.parameters, bool(earlier)), count)
            for each in shares(Layout(layout.shape, earlier or layout.chunks).spans(1), self.runner.workers)
        ]
        self.runner.run([*tasks, Task(recompress, (point, self.codec), partial(np.copyto, value))])
        return jacobian, value

    def __call__(self, target: np.ndarray, state: State) -> np.ndarray:
        (jacobian, value), block = self.linearise(state), self.parameters.block
        misfit = to_blocks(self.decoded - value, block)
        pull = to_blocks(target - state.x, block)
        moves = np.empty_like(pull)
        groups = Layout.of(self.decoded.shape, self.parameters).spans(0)
        self.runner.run(
            Task(
                solve_group,
                (jacobian, each, misfit[each], pull[each], self.parameters),
                partial(moves.__setitem__, each),
            )
            for each in groups
        )
        return state.x + from_blocks(moves, target.shape, block)


def _denoise_tile(denoiser: str | Denoiser, noisy: np.ndarray, sigma: float, box: Box, window: Box) -> np.ndarray:
    return resolve(denoiser)(noisy, sigma)[box.relative_to(window).slices]


def over_tiles(denoiser: str | Denoiser, side: int, runner: Runner) -> Denoiser:
    def denoise(noisy: np.ndarray, sigma: float) -> np.ndarray:
        result, whole = np.empty_like(noisy), Box.around(noisy.shape)
        windows = ((box, box.grown(_DENOISER_HALO, Grid((4, 4))).clipped(whole)) for box in tiles(noisy.shape, side))
        runner.run(
            Task(
                _denoise_tile,
                (denoiser, noisy[window.slices], sigma, box, window),
                partial(result.__setitem__, box.slices),
            )
            for box, window in windows
        )
        return result

    return denoise
