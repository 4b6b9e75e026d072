"""Run the paper's method on a whole picture, one plane after another."""

import contextlib
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ...clusters.progress import Progress
from ...clusters.runner import Runner
from ...codecs.base import Codec, FileCodec
from ...codecs.jpeg_model import JpegModel
from ...denoisers import Denoiser
from ...kernels.filters import fit_to
from ...picture.geometry import Box
from ...picture.source import Patch, Samples, Source
from ...solver.admm import Stage, State, as_prior, solve
from ...solver.paper.parameters import Parameters, choose_parameters
from ...solver.planes import Iterations
from ..settings import Settings
from ..tiles import Tile
from .checkpoint import InMemory, checkpoint
from .cost import iteration_seconds
from .jacobian_graph import JacobianStep, Layout, over_tiles

_UNKNOWN_RATE = 1.0  # bits per pixel, for a user's function
_MEMORY_BYTES = 2**28
_SHORT_JOB = 2**25  # pixels through a real encoder per iteration: a few seconds


@dataclass(frozen=True)
class PlaneJob:
    decoded: np.ndarray
    codec: Codec
    parameters: Parameters
    denoiser: str | Denoiser = "native"

    @property
    def jacobian_bytes(self) -> int:
        return Layout.of(self.decoded.shape, self.parameters).bytes

    @property
    def is_small(self) -> bool:
        is_slow = isinstance(self.codec, FileCodec) or self.codec.name == "function"
        is_long = is_slow and self.decoded.size * self.parameters.probes > _SHORT_JOB
        return self.jacobian_bytes <= _MEMORY_BYTES and not is_long

    @property
    def usual_iterations(self) -> float:
        """A rising residual ends most runs on JPEG 2000 after four or five, and some on other codecs."""
        if not self.parameters.stop_on_rise:
            return self.parameters.iterations
        return min(self.parameters.iterations, 5 if self.codec.name == "jpeg2000" else 6)

    def seconds_per_iteration(self) -> float:
        """CPU time. Only the first of many like planes is timed."""
        return iteration_seconds(self.decoded, self.codec, self.parameters, self.denoiser)


def plane_jobs(source: Source, patch: Patch, settings: Settings) -> list[PlaneJob]:
    jobs = []
    for plane in patch.planes:
        codec = plane.black_box()
        decoded = fit_to(
            plane.decode(), tuple(-(-side // f) for side, f in zip(patch.box.shape, plane.factors, strict=True))
        )
        if isinstance(codec, FileCodec | JpegModel):
            decoded = np.clip(np.rint(decoded), 0, 255)
        parameters = choose_parameters(
            codec, source.info.bpp or _UNKNOWN_RATE, settings.paper, settings.options.strength
        )
        jobs.append(PlaneJob(np.ascontiguousarray(decoded), codec, parameters, settings.options.denoiser))
    return jobs


def scratch_bytes(jobs: list[PlaneJob]) -> int:
    """One Jacobian at a time, and two states of three arrays while one replaces the other."""
    return max(job.jacobian_bytes for job in jobs) + sum(6 * job.decoded.nbytes for job in jobs)


def _fingerprint(jobs: list[PlaneJob], settings: Settings) -> str | None:
    """None with a user's function, since nothing tells whether it is still the same one."""
    if callable(settings.options.denoiser) or jobs[0].codec.name == "function":
        return None
    digest = settings.digest()
    for job in jobs:
        digest.update(f"{job.codec} {job.parameters} {job.decoded.shape}".encode())
        digest.update(job.decoded.data)
    return digest.hexdigest()[:32]


def restore_by_paper(
    source: Source, settings: Settings, samples: Samples, runner: Runner, progress: Progress, folder: str | None = None
) -> tuple[np.ndarray, Iterations]:
    """`folder` takes the checkpoint of a long run if the settings name no scratch space."""
    tile = Tile.of(source, Box.around(source.info.upright_shape), samples, settings.options)
    patch = tile.load()
    jobs = plane_jobs(source, patch, settings)
    prior = as_prior(over_tiles(settings.options.denoiser, settings.tile, runner))

    def solve_plane(number: int) -> tuple[np.ndarray, Iterations]:
        job = jobs[number]

        def after_iteration(state: State) -> None:
            keeper.save(number, state)
            if number == 0 and settings.options.callback:
                settings.options.callback(state)

        state = solve(
            keeper.load(number) or State.start(job.decoded),
            [Stage(job.parameters.sigma)] * job.parameters.iterations,
            JacobianStep(job.decoded, job.codec, job.parameters, number, keeper, runner, progress),
            prior,
            stop=job.parameters.converged,
            callback=after_iteration,
        )
        return state.v, state.history

    with contextlib.ExitStack() as stack:
        import scipy.linalg  # noqa: F401  Its BLAS has to be loaded for the limit to reach it.

        stack.enter_context(threadpool_limits(1))
        keeper = InMemory()
        if settings.scratch or not (runner.shares_memory and all(job.is_small for job in jobs)):
            keeper = stack.enter_context(
                checkpoint(settings.scratch or folder, _fingerprint(jobs, settings), scratch_bytes(jobs))
            )
        return tile.restore(patch, solve_plane)
