"""Compress each original with each codec, restore it by each method as a user's file would be, and score both."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import storage
from ..clusters import Progress, Runner, Task, counting, no_progress
from ..codecs.base import Codec, FileCodec
from ..engine.execution import carry_out
from ..engine.opening import examined
from ..engine.plan import make_plan
from ..engine.settings import Settings
from ..errors import InputError, PpsdError, SchedulerLostError, UnreadableError, printable, reason
from ..formats import Limits, open_source
from ..formats.decoded import array_info, decoded_source
from ..picture.source import Source
from ..solver.planes import Iterations
from .chain import Step, as_shown, follow, like
from .metrics import Scores
from .oracle import oracle_denoise
from .originals import Named, read_original

Key = tuple[int, ...]  # the numbers of an original, a chain and a method
Row = dict[str, Any]
_SCORES = ("psnr", "ssim", "psnr_b")
_COLUMNS = {
    "decoded_psnr": ("PSNR", ".2f"),
    "psnr": ("restored", ".2f"),
    "gain": ("gain", "+.2f"),
    "decoded_ssim": ("SSIM", ".4f"),
    "ssim": ("restored", ".4f"),
    "decoded_psnr_b": ("PSNR-B", ".2f"),
    "psnr_b": ("restored", ".2f"),
    "oracle_psnr": ("oracle PSNR", ".2f"),
}


@dataclass(frozen=True)
class Trial:
    """One original, compressed by one codec and restored by one method, with its scores."""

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

    def without_images(self) -> "Trial":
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
    """Compress an original. Return what there is to restore, its decoded pixels, and the rate."""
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


@dataclass(frozen=True)
class _Case:
    name: str
    original: str | np.ndarray
    steps: tuple[Step, ...]
    settings: Settings
    oracle: bool
    keeps_images: bool


def _try_case(case: _Case, runner: Runner, progress: Progress = no_progress) -> Trial | PpsdError:
    try:
        original = read_original(case.original, case.settings.max_pixels)
        trial = run_trial(case.name, original, case.steps, case.settings, runner, oracle=case.oracle, progress=progress)
    except SchedulerLostError:
        raise
    except PpsdError as error:
        return error
    except UnreadableError as error:
        return InputError(f"{printable(case.name)}: {reason(error)}")
    return trial if case.keeps_images else trial.without_images()


@dataclass(frozen=True)
class Study:
    """The trials of every original, by every codec and method."""

    originals: Sequence[Named]
    chains: Sequence[tuple[Step, ...]]
    methods: Sequence[Settings]
    oracle: bool
    keeps_images: bool

    def _case(self, key: Key, is_elsewhere: bool) -> _Case:
        """Return one trial's arguments. The oracle is the same for all methods, so only the first scores it."""
        name, original = self.originals[key[0]]
        if is_elsewhere and isinstance(original, str):
            original = storage.absolute(original)
        has_oracle = self.oracle and key[2] == 0
        return _Case(name, original, self.chains[key[1]], self.methods[key[2]], has_oracle, self.keeps_images)

    def run(self, runner: Runner, progress: Progress, on_failure: Callable[[PpsdError], None] | None) -> list[Trial]:
        """Run each trial as a task if there are enough. Otherwise, and by the paper's method, workers share one."""
        keys: list[Key] = list(np.ndindex(len(self.originals), len(self.chains), len(self.methods)))
        whole = [key for key in keys if not self.methods[key[2]].is_heavy]
        trials: dict[Key, Trial] = {}
        told: set[tuple[int, str]] = set()
        count = counting(progress, "files", len(keys))

        def collect(key: Key, result: Trial | PpsdError) -> None:
            count(None)
            if isinstance(result, Trial):
                trials[key] = result
            elif on_failure is None:
                raise result
            elif (fault := (key[0], reason(result).rpartition(": ")[2])) not in told:
                told.add(fault)
                on_failure(result)

        if len(whole) >= runner.workers > 1:
            cases = ((key, self._case(key, not runner.shares_memory)) for key in whole)
            runner.run(Task(_try_case, (case, Runner()), partial(collect, key)) for key, case in cases)
            keys = sorted(set(keys) - set(whole))
        for key in keys:
            collect(key, _try_case(self._case(key, False), runner, progress))
        return [
            dataclasses.replace(trials[key], oracle=trials.get((*key[:2], 0), trials[key]).oracle)
            for key in sorted(trials)
        ]


def as_text(rows: Sequence[Row]) -> list[list[str]]:
    """Return a header and a line for each row. Methods are named if there are several."""
    names = ["image", "codec", "method"] if len({row["method"] for row in rows}) > 1 else ["image", "codec"]
    columns = {key: column for key, column in _COLUMNS.items() if all(key in row for row in rows)}
    lines = [[*names, "bpp", *(title for title, _ in columns.values())]]
    for row in rows:
        figures = (format(row[key], form) for key, (_, form) in columns.items())
        lines.append([*(printable(row[name]) for name in names), f"{row['bpp']:.3f}" if row["bpp"] else "-", *figures])
    return lines


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def as_json(row: Row) -> Row:
    """Return a row with its scores grouped by image. JSON has no infinity, so a perfect match's PSNR is null."""
    groups = {"decoded": ("decoded_", _SCORES), "restored": ("", _SCORES), "oracle": ("oracle_", (*_SCORES, "sigma"))}
    return {
        **{name: row[name] for name in ("image", "codec", "method", "method_used", "bpp")},
        **{
            group: {name: _finite(row[prefix + name]) for name in names}
            for group, (prefix, names) in groups.items()
            if f"{prefix}psnr" in row
        },
        "gain": _finite(row["gain"]),
        "seconds": row["seconds"],
        "history": row["history"],
    }
