"""Compress an original, restore it as a user's file would be, and score both."""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..clusters.progress import Progress, no_progress
from ..clusters.runner import Runner
from ..codecs.base import Codec, FileCodec
from ..engine.execution import carry_out
from ..engine.opening import examined, first_plane
from ..engine.plan import make_plan
from ..engine.settings import Settings
from ..errors import UnreadableError, printable, reading
from ..picture.geometry import Box, upright
from ..picture.source import Samples, Source
from ..readers import Limits, open_source
from ..readers.decoded import array_info, decoded_source
from ..solver.planes import History
from .chain import Step, as_shown, follow, like
from .metrics import Scores
from .oracle import oracle_denoise


@dataclass(frozen=True)
class Trial:
    name: str
    codec: str
    bpp: float | None
    decoded: np.ndarray
    restored: np.ndarray
    scores: dict[str, Scores]  # decoded, restored and perhaps oracle
    history: History
    seconds: float
    oracle_sigma: float | None = None

    @property
    def gain(self) -> float:
        before, after = self.scores["decoded"].psnr, self.scores["restored"].psnr
        return 0.0 if before == after else after - before

    def without_pictures(self) -> "Trial":
        return dataclasses.replace(self, decoded=np.empty(0), restored=np.empty(0))

    def as_json(self) -> dict[str, Any]:
        """JSON has no infinity, so the PSNR of a perfect match is null."""
        scores = {
            kind: {key: _finite(value) for key, value in vars(each).items()} for kind, each in self.scores.items()
        }
        if "oracle" in scores:
            scores["oracle"]["sigma"] = self.oracle_sigma
        timing = {"seconds": round(self.seconds, 3), "history": [dataclasses.asdict(line) for line in self.history]}
        return {
            "image": self.name,
            "codec": self.codec,
            "bpp": self.bpp,
            **scores,
            "gain": _finite(self.gain),
            **timing,
        }


def score_table(trials: Sequence[Trial]) -> list[list[str]]:
    """A header and a row per trial, as text."""
    has_oracle = "oracle" in trials[0].scores
    rows = [
        ["image", "codec", "bpp", "PSNR", "restored", "gain", "SSIM", "restored", "PSNR-B", "restored"]
        + ["oracle PSNR"] * has_oracle
    ]
    for trial in trials:
        before, after = trial.scores["decoded"], trial.scores["restored"]
        row = [printable(trial.name), trial.codec, f"{trial.bpp:.3f}" if trial.bpp else "-"]
        row += [
            f"{before.psnr:.2f}",
            f"{after.psnr:.2f}",
            f"{trial.gain:+.2f}",
            f"{before.ssim:.4f}",
            f"{after.ssim:.4f}",
        ]
        row += [f"{before.psnr_b:.2f}", f"{after.psnr_b:.2f}"]
        rows.append(row + ([f"{trial.scores['oracle'].psnr:.2f}"] if has_oracle else []))
    return rows


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def read_original(location: str, max_pixels: int) -> np.ndarray:
    """As upright 8-bit grey or RGB."""
    source = first_plane(open_source(location, Limits(max_pixels)), None)
    info, whole = source.info, Box.around(source.info.shape)
    with reading(location):
        Limits(max_pixels).check_whole(info.shape, 60 * info.channels)
        if info.colour == "cmyk":
            raise UnreadableError("an original must be grey or RGB")
    pixels = Samples.of_bits(8).convert(source.decoded(whole), info.samples)
    pixels = upright(pixels[..., : info.colour_channels], info.orientation)
    return np.ascontiguousarray(pixels if info.colour == "rgb" else pixels[..., 0])


def _compress(original: np.ndarray, codec: Codec, method: str) -> tuple[Source, np.ndarray, float | None]:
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
    if method == "paper" and not is_jpeg:  # the paper's method is told the encoder's settings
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
    if isinstance(steps[-1], Codec):
        image, original = follow(steps[:-1], original)
        source, decoded, rate = _compress(image, steps[-1], settings.method)
    else:  # as if it were saved as a PNG
        (decoded, original), rate = follow(steps, original), None
        source = decoded_source(array_info(decoded.shape, decoded.dtype, 255), decoded, None)
    start = time.perf_counter()
    result = carry_out(make_plan(examined(source, name, settings), settings), runner, progress)
    assert result.pixels is not None
    image, history = result.pixels, result.history
    seconds, restored = time.perf_counter() - start, like(original, image)
    scores, sigma = {"decoded": Scores.of(original, decoded), "restored": Scores.of(original, restored)}, None
    if oracle:
        best, sigma = oracle_denoise(original, decoded, settings.options.denoiser)
        scores["oracle"] = Scores.of(original, best)
    return Trial(name, "+".join(map(str, steps)), rate, decoded, restored, scores, history, seconds, sigma)
