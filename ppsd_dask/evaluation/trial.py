"""Compress an original, restore it as a user's file would be, and score both."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..clusters import Progress, Runner, no_progress
from ..codecs.base import Codec, FileCodec
from ..engine.execution import carry_out
from ..engine.opening import examined
from ..engine.plan import make_plan
from ..engine.settings import Settings
from ..errors import InputError, PpsdError, printable, reason
from ..formats import Limits, open_source
from ..formats.decoded import array_info, decoded_source
from ..picture.source import Source
from ..solver.planes import Iterations
from .chain import Step, as_shown, follow, like
from .metrics import Scores
from .oracle import oracle_denoise


@dataclass(frozen=True)
class Trial:
    name: str
    codec: str
    method: str
    method_used: str
    bpp: float | None
    decoded: np.ndarray
    restored: np.ndarray
    before: Scores
    after: Scores
    history: Iterations
    seconds: float
    oracle: dict[str, float] | None  # its scores and its sigma

    @property
    def gain(self) -> float:
        return 0.0 if self.before.psnr == self.after.psnr else self.after.psnr - self.before.psnr

    def without_pictures(self) -> "Trial":
        return dataclasses.replace(self, decoded=np.empty(0), restored=np.empty(0))

    def as_row(self) -> dict[str, Any]:
        return {
            "image": self.name,
            "codec": self.codec,
            "method": self.method,
            "method_used": self.method_used,
            "bpp": self.bpp,
            **vars(self.after),
            **{f"decoded_{name}": value for name, value in vars(self.before).items()},
            **{f"oracle_{name}": value for name, value in (self.oracle or {}).items()},
            "gain": self.gain,
            "seconds": round(self.seconds, 3),
            "iterations": len(self.history),
            "history": [dataclasses.asdict(line) for line in self.history],
        }


@contextlib.contextmanager
def _compressing(name: str) -> Iterator[None]:
    try:
        yield
    except PpsdError:
        raise
    except (OSError, ValueError) as error:  # encoders refuse some sizes
        raise InputError(f"{printable(name)}: cannot be compressed: {reason(error)}") from error


def compress(original: np.ndarray, codec: Codec, settings: Settings) -> tuple[Source, np.ndarray, float | None]:
    """What there is to restore, its decoded pixels, and the rate."""
    if not isinstance(codec, FileCodec):
        planes = codec(np.moveaxis(np.atleast_3d(original), 2, 0).astype(np.float32))
        decoded = np.moveaxis(planes, 0, 2).reshape(original.shape)
        return (
            decoded_source(array_info(decoded.shape, decoded.dtype, 255), decoded, codec),
            decoded,
            getattr(codec, "bits", None),
        )
    data = codec.encode(original)
    source, rate = open_source(data, Limits()), 8 * len(data) / (original.shape[0] * original.shape[1])
    is_jpeg = codec.name == "jpeg"
    decoded = like(original, as_shown(data))
    if settings.probes_the_codec and not is_jpeg:
        source = decoded_source(array_info(decoded.shape, decoded.dtype, 255), decoded, codec)
    source.info = dataclasses.replace(source.info, bpp=rate)
    return source, decoded, rate


def run_trial(
    name: str,
    original: np.ndarray,
    steps: tuple[Step, ...],
    settings: Settings,
    runner: Runner,
    *,
    oracle: bool = False,
    progress: Progress = no_progress,
) -> Trial:
    with _compressing(name):
        if isinstance(steps[-1], Codec):
            image, original = follow(steps[:-1], original)
            source, decoded, rate = compress(image, steps[-1], settings)
        else:  # as if it were saved as a PNG
            (decoded, original), rate = follow(steps, original), None
            source = decoded_source(array_info(decoded.shape, decoded.dtype, 255), decoded, None)
    start = time.perf_counter()
    result = carry_out(make_plan(examined(source, name, settings), settings), runner, progress)
    assert result.pixels is not None
    seconds, restored, best = time.perf_counter() - start, like(original, result.pixels), None
    if oracle:
        denoised, sigma = oracle_denoise(original, decoded, settings.options.denoiser)
        best = vars(Scores.of(original, denoised)) | {"sigma": sigma}
    names = name, "+".join(map(str, steps)), settings.method, settings.used["method_used"]
    before, after = Scores.of(original, decoded), Scores.of(original, restored)
    return Trial(*names, rate, decoded, restored, before, after, result.history, seconds, best)
