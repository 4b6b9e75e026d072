"""Run the paper's method on a whole image, one plane after another."""

import contextlib
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ... import storage
from ...clusters import Progress, Rounds, Runner
from ...codecs.base import Codec, FileCodec
from ...codecs.jpeg_model import JpegModel
from ...denoisers import Denoiser
from ...errors import OutputError, writing
from ...geometry import Box
from ...kernels.filters import enlarge, fit_to
from ...picture.source import Patch, Source
from ...solver.admm import Stage, State, step
from ...solver.paper.parameters import Parameters, choose_parameters
from ...solver.planes import ColourContext, Iterations
from ..destination import FileDestination
from ..plan import Plan
from ..resumable import ResumableRun
from ..settings import Settings
from ..tiles import Tile
from .checkpoint import Checkpoint, InMemory, checkpoint_folder
from .cost import iteration_seconds
from .jacobian_graph import Chunking, JacobianStep, denoise_tiles

_UNKNOWN_RATE = 1.0  # bits per pixel, for a user's function
_MEMORY_BYTES = 2**28
_SHORT_JOB = 2**25  # pixels through a real encoder per iteration: a few seconds
_MOST_SHARED_PIXELS = 2**22  # of an image that is open beside others


@dataclass(frozen=True)
class PlaneJob:
    """One plane, with the codec and the parameters by which it is restored."""

    decoded: np.ndarray
    codec: Codec
    parameters: Parameters
    denoiser: str | Denoiser = "native"

    @property
    def jacobian_bytes(self) -> int:
        return Chunking.of(self.decoded.shape, self.parameters).bytes

    @property
    def is_small(self) -> bool:
        is_slow = isinstance(self.codec, FileCodec) or self.codec.name == "function"
        is_long = is_slow and self.decoded.size * self.parameters.probes > _SHORT_JOB
        return self.jacobian_bytes <= _MEMORY_BYTES and not is_long

    @property
    def usual_iterations(self) -> float:
        """The iterations to expect. A rising residual ends most runs on JPEG 2000 after four or five."""
        if not self.parameters.stop_on_rise:
            return self.parameters.iterations
        return min(self.parameters.iterations, 5 if self.codec.name == "jpeg2000" else 6)

    def seconds_per_iteration(self) -> float:
        """Estimate an iteration's CPU time. Only the first of many like planes is timed."""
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
    """Return a checkpoint's size: one Jacobian, and two states of three arrays while one replaces the other."""
    return max(job.jacobian_bytes for job in jobs) + sum(6 * job.decoded.nbytes for job in jobs)


def _fingerprint(jobs: list[PlaneJob], settings: Settings) -> str | None:
    """Return what names a checkpoint. That is None with a user's function, as nothing tells if it is still the same."""
    if settings.functions or jobs[0].codec.name == "function":
        return None
    digest = settings.digest()
    for job in jobs:
        digest.update(f"{job.codec} {job.parameters} {job.decoded.shape}".encode())
        digest.update(job.decoded.data)
    return digest.hexdigest()[:32]


def _whole_tile(plan: Plan) -> Tile:
    return Tile.of(plan.source, Box.around(plan.source.info.upright_shape), plan.samples, plan.settings.options)


def _scratch_folder(plan: Plan, *, shares_memory: bool) -> str | None:
    """Return a folder for the checkpoint that all workers can see, or None if the temporary folder will do."""
    if plan.settings.scratch:
        return plan.settings.scratch
    if isinstance(plan.to, FileDestination):
        return "." if storage.is_url(plan.to.name) else os.path.dirname(plan.to.name)  # noqa: PTH120
    return None if shares_memory else "."


def fits_beside_others(plan: Plan, count: int) -> bool:
    """Return True if the driver's memory and the scratch space suffice for `count` such images at once."""
    if plan.source.info.pixels > _MOST_SHARED_PIXELS:
        return False
    jobs = plane_jobs(plan.source, _whole_tile(plan).load(), plan.settings)
    folder = Path(_scratch_folder(plan, shares_memory=False) or ".").absolute()
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    return count * scratch_bytes(jobs) <= shutil.disk_usage(existing).free


class _OneBlasThread:
    """Limits BLAS to one thread while any run is open. The limit is the process's, and runs end in any order."""

    def __init__(self) -> None:
        self._lock, self._runs = threading.Lock(), 0

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  Its BLAS has to be loaded for the limit to reach it.

        with self._lock:
            if not self._runs:
                self._limits = threadpool_limits(1)
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._limits.restore_original_limits()


_one_blas_thread = _OneBlasThread()


class PaperRun(ResumableRun[tuple[np.ndarray, Iterations]]):
    """Restores a plan's pixels by the paper's method, one plane after another. Its workspace is a checkpoint."""

    def __init__(self, plan: Plan, runner: Runner, progress: Progress) -> None:
        self.plan, self.runner, self.progress = plan, runner, progress
        self.tile = _whole_tile(plan)
        self.patch = self.tile.load()
        self.jobs = plane_jobs(plan.source, self.patch, plan.settings)
        self.store = InMemory()
        self.solved: list[tuple[np.ndarray, Iterations]] = []

    def open(self) -> None:
        self.resources.enter_context(_one_blas_thread)
        is_short = self.runner.shares_memory and all(job.is_small for job in self.jobs)
        if self.plan.settings.scratch or not is_short:
            fingerprint = _fingerprint(self.jobs, self.plan.settings)
            checkpoint = Checkpoint(self._checkpoint_folder(fingerprint), fingerprint or "", scratch_bytes(self.jobs))
            self.store = self.resources.enter_context(contextlib.closing(checkpoint))

    def _checkpoint_folder(self, fingerprint: str | None) -> Path:
        """Return the folder in which a rerun would look, and lock it. Failing that, return a temporary one."""
        scratch = _scratch_folder(self.plan, shares_memory=self.runner.shares_memory)
        if scratch and fingerprint:
            with contextlib.suppress(OutputError):  # A copy of the same image is being restored.
                self.take_lock((folder := checkpoint_folder(scratch, fingerprint)).as_posix())
                return folder
        with writing(scratch or tempfile.gettempdir()):
            if scratch:
                Path(scratch).mkdir(parents=True, exist_ok=True)
            temporary = tempfile.TemporaryDirectory(".partial", "ppsd-", scratch, ignore_cleanup_errors=True)
        return Path(self.resources.enter_context(temporary)).absolute() / "checkpoint"

    def build(self) -> Rounds[None]:
        for number, job in enumerate(self.jobs):
            state = yield from self._solve(number, job)
            self.solved.append((state.v, state.history))

    def _solve(self, number: int, job: PlaneJob) -> Rounds[State]:
        """Run the ADMM loop on one plane. Workers compute an iteration's two halves, and `admm.step` joins them."""
        settings, parameters = self.plan.settings, job.parameters
        forward = JacobianStep(job.decoded, job.codec, parameters, number, self.store, self.runner, self.progress)
        state = self.store.load(number) or State.start(job.decoded)
        while state.done < parameters.iterations and not parameters.converged(state):
            x = yield from forward(state.v - state.u, state)
            v = yield from self._denoise(number, x + state.u, parameters.sigma)
            state = step(state, Stage(parameters.sigma), _constant(x), _constant(v))
            self.store.save(number, state)
            if number == 0 and settings.options.callback:
                settings.options.callback(state)
        return state

    def _denoise(self, number: int, noisy: np.ndarray, sigma: float) -> Rounds[np.ndarray]:
        denoiser, side, image = self.jobs[number].denoiser, self.plan.settings.tile, self.tile.coded(self.patch)
        if not ColourContext.is_needed(denoiser, image, number):
            return (yield from denoise_tiles(denoiser, noisy, sigma, side))
        solved = zip(self.solved, image.planes, strict=False)
        context = ColourContext(image, number, [fit_to(enlarge(v, its.factors), image.shape) for (v, _), its in solved])
        rgb = yield from denoise_tiles(denoiser, context.to_rgb(noisy), context.sigma_gain * sigma, side)
        return context.from_rgb(rgb)

    def publish(self) -> Rounds[tuple[np.ndarray, Iterations]]:
        yield from ()  # The driver has all planes, so no task is left.
        pixels, history = self.tile.restore(self.patch, self.solved.__getitem__)
        self.discard()
        return pixels[self.plan.box.slices], history

    def is_worth_keeping(self) -> bool:
        return self.lock is not None

    def discard(self) -> None:
        self.store.remove()


def _constant(value: np.ndarray) -> Callable[..., np.ndarray]:
    return lambda *_: value
