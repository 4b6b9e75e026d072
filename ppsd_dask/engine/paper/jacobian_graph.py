"""The paper's iteration as three rounds of tasks: block columns, block solves, then denoised tiles."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...clusters.progress import Progress, counting
from ...clusters.runner import Runner
from ...clusters.tasks import Task
from ...codecs.base import Codec
from ...denoisers import Denoiser, resolve
from ...errors import PpsdError, printable
from ...picture.geometry import Box, Grid, tiles
from ...solver.admm import State
from ...solver.paper.jacobian import count_blocks, from_blocks, probe_columns, solve_blocks, to_blocks
from ...solver.paper.parameters import Parameters
from .checkpoint import InMemory

_TASK_VALUES = 2**19  # Jacobian entries from one column task
_GROUP_VALUES = 2**22  # and in one solve, unless a single block has more
_MOST_TASKS = 1500  # each writes one file; fewer would leave more workers idle at the end
_DENOISER_HALO = 40


@dataclass(frozen=True)
class Layout:
    """The Jacobian is [block, column, row]. A chunk is one solve's blocks by one task's columns."""

    shape: tuple[int, int, int]
    chunks: tuple[int, int, int]

    @classmethod
    def of(cls, shape: tuple[int, ...], parameters: Parameters) -> "Layout":
        blocks, size = math.prod(count_blocks(shape, parameters.block)), parameters.columns
        columns = max(-(-size // _MOST_TASKS), min(size // 8, _TASK_VALUES // (blocks * size)))
        return cls((blocks, size, size), (min(blocks, max(1, _GROUP_VALUES // size**2)), columns, size))

    def spans(self, axis: int) -> list[slice]:
        length, step = self.shape[axis], self.chunks[axis]
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    @property
    def bytes(self) -> int:
        """With the last chunks padded, as they are stored."""
        return 4 * len(self.spans(0)) * len(self.spans(1)) * math.prod(self.chunks)


@contextlib.contextmanager
def _opened(jacobian: np.ndarray | str) -> Iterator[Any]:
    if isinstance(jacobian, str):
        from ..chunks import opened_on_worker

        with opened_on_worker(jacobian, jacobian) as array:
            yield array
    else:
        yield jacobian


def write_columns(
    jacobian: np.ndarray | str, columns: slice, x: np.ndarray, codec: Codec, parameters: Parameters, resume: bool
) -> None:
    region = slice(None), columns, slice(None)
    with _opened(jacobian) as array:
        if resume and isinstance(jacobian, str):
            from ..chunks import is_written

            if is_written(jacobian, array, region):
                return
        array[region] = probe_columns(codec, x, range(columns.start, columns.stop), parameters)


def solve_group(
    jacobian: np.ndarray | str, group: slice, misfit: np.ndarray, pull: np.ndarray, parameters: Parameters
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

    def linearise(self, state: State) -> np.ndarray | str:
        layout = Layout.of(self.decoded.shape, self.parameters)
        jacobian, earlier = self.keeper.jacobian(self.plane, state.done, layout.shape, layout.chunks)
        x, spans = self.runner.share(state.x), Layout(layout.shape, earlier or layout.chunks).spans(1)
        label = f"plane {self.plane + 1}, iteration {state.done + 1}: column tasks"
        count, rest = counting(self.progress, label, len(spans)), (x, self.codec, self.parameters, bool(earlier))
        self.runner.run(Task(write_columns, (jacobian, span, *rest), count) for span in spans)
        return jacobian

    def __call__(self, target: np.ndarray, state: State) -> np.ndarray:
        jacobian, block = self.linearise(state), self.parameters.block
        misfit = to_blocks(self.decoded - self.codec(state.x[None])[0], block)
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
