"""Compress each original with each codec, restore it by each method as a user's file would be, and score both."""

import contextlib
import dataclasses
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .. import storage
from ..clusters import Progress, Runner, Task, counting, no_progress
from ..codecs.base import Codec, FileCodec, to_bytes
from ..denoisers import NamedFunction
from ..engine.execution import carry_out
from ..engine.opening import examined
from ..engine.plan import make_plan
from ..engine.settings import Settings
from ..errors import InputError, PpsdError, SchedulerLostError, SettingsError, UnreadableError, printable, reason
from ..formats import Limits, open_source
from ..formats.decoded import array_info, decoded_source
from ..picture.source import Source
from ..solver.planes import Iterations
from ..storage.atomic import atomic_file, check_writable
from ..storage.ownership import Claim, InputFiles, claim, nothing_is_ours
from .chain import Step, as_shown, follow, like
from .metrics import Metric, Scores
from .oracle import oracle_denoise
from .originals import Named, read_original

Key = tuple[int, ...]  # the numbers of an original, a chain and a method
Row = dict[str, Any]
_SCORES = ("psnr", "ssim", "psnr_b")
_NAMES, _OWN_NAMES = ("image", "codec", "method", "method_used", "bpp"), ("model", "denoiser", "file")
_TAKEN = *_NAMES, *_OWN_NAMES, *_SCORES, "gain", "seconds", "iterations", "history"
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
    original: np.ndarray  # as large as the result
    model: str | None
    denoiser: str | None  # if it is not ours
    more: Row = field(default_factory=dict)  # the user's own metrics, and the result's file

    @property
    def gain(self) -> float:
        return 0.0 if self.before.psnr == self.after.psnr else self.after.psnr - self.before.psnr

    @property
    def label(self) -> str:
        return label_of(vars(self))

    def without_images(self) -> "Trial":
        return dataclasses.replace(self, original=np.empty(0), decoded=np.empty(0), restored=np.empty(0))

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
            "model": self.model,
            "denoiser": self.denoiser,
            **self.more,
        }


def label_of(row: Row) -> str:
    """Return what tables and plots call a row's method."""
    return row["model"] or (f"{row['method_used']} with {row['denoiser']}" if row["denoiser"] else row["method"])


def checked_metrics(given: Mapping[str, Metric | str]) -> dict[str, Metric]:
    """Import the metrics that are given by name, and refuse one that would take another column's place."""
    metrics = {name: NamedFunction(each).function if isinstance(each, str) else each for name, each in given.items()}
    for name, metric in metrics.items():
        if name in _TAKEN or name.startswith(("decoded_", "oracle_")):
            raise SettingsError(f"a metric cannot be named {printable(name)}, as one of the columns is")
        if not callable(metric):
            raise SettingsError(f"the metric {printable(name)} must be a function, or module:function")
    return metrics


def _own_scores(trial: Trial, metrics: Mapping[str, Metric]) -> Row:
    scores = {}
    for name, metric in metrics.items():
        for prefix, image in (("", trial.restored), ("decoded_", trial.decoded)):
            try:
                scores[prefix + name] = float(metric(trial.original.copy(), image.copy()))
            except Exception as error:  # a user's function may raise anything
                raise InputError(printable(f"{trial.name}: the metric {name} failed: {reason(error)}")) from error
    return scores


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
    own = settings.used.get("model"), settings.used.get("denoiser")
    before, after = Scores.of(original, decoded), Scores.of(original, restored)
    return Trial(*names, rate, decoded, restored, before, after, result.history, seconds, best, original, *own)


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
    metrics: Mapping[str, Metric] = field(default_factory=dict)  # they run in this process, so they need no pickling
    files: Mapping[Key, Claim] = field(default_factory=dict)  # where the results are kept

    @property
    def _keys(self) -> list[Key]:
        return list(np.ndindex(len(self.originals), len(self.chains), len(self.methods)))

    def keeping_files(self, folder: str, inputs: InputFiles, *, overwrite: bool) -> "Study":
        """Claim a name in a folder for each result. Its row's number comes first, since nothing else is unique."""
        files = {}
        for number, key in enumerate(self._keys, 1):
            used = {"model": None, "denoiser": None, "method": self.methods[key[2]].method} | self.methods[key[2]].used
            parts = Path(self.originals[key[0]][0]).stem, "+".join(map(str, self.chains[key[1]])), label_of(used)
            words = (re.sub(r"\W+", "-", each, flags=re.ASCII).strip("-")[-60:] for each in parts)
            check_writable(location := storage.join(folder, f"{number:04}_{'_'.join(words)}.png"))
            files[key] = claim(location, nothing_is_ours, overwrite=overwrite, role=inputs.role_of(location))
        return dataclasses.replace(self, files=files)

    def _oracle_key(self, key: Key) -> Key:
        """Return the trial that scores this one's oracle: the first with the same denoiser."""
        denoisers = [each.options.denoiser for each in self.methods]
        return *key[:2], denoisers.index(denoisers[key[2]])

    def _finished(self, key: Key, trial: Trial) -> Trial:
        """Score a trial by the user's metrics, and write its result."""
        more = _own_scores(trial, self.metrics)
        if file := self.files.get(key):
            with atomic_file(file.location, check=file.check, like=[trial.name]) as stream:
                Image.fromarray(to_bytes(trial.restored)).save(stream, "PNG")
            more["file"] = file.location
        return dataclasses.replace(trial if self.keeps_images else trial.without_images(), more=more)

    def _case(self, key: Key, is_elsewhere: bool) -> _Case:
        name, original = self.originals[key[0]]
        if is_elsewhere and isinstance(original, str):
            original = storage.absolute(original)
        has_oracle = self.oracle and key == self._oracle_key(key)
        needs_images = bool(self.keeps_images or self.metrics or self.files)
        return _Case(name, original, self.chains[key[1]], self.methods[key[2]], has_oracle, needs_images)

    def run(self, runner: Runner, progress: Progress, on_failure: Callable[[PpsdError], None] | None) -> list[Trial]:
        """Run each trial as a task if there are enough. Otherwise, and by the paper's method, workers share one."""
        keys = self._keys
        whole = [key for key in keys if not self.methods[key[2]].is_heavy]
        trials: dict[Key, Trial] = {}
        told: set[tuple[int, str]] = set()
        count = counting(progress, "files", len(keys))

        def collect(key: Key, result: Trial | PpsdError) -> None:
            count(None)
            if isinstance(result, Trial):
                try:
                    trials[key] = self._finished(key, result)
                    return
                except InputError as error:
                    result = error
            if on_failure is None:
                raise result
            if (fault := (key[0], reason(result).rpartition(": ")[2])) not in told:
                told.add(fault)
                on_failure(result)

        if len(whole) >= runner.workers > 1:
            cases = ((key, self._case(key, not runner.shares_memory)) for key in whole)
            runner.run(Task(_try_case, (case, Runner()), partial(collect, key)) for key, case in cases)
            keys = sorted(set(keys) - set(whole))
        for key in keys:
            collect(key, _try_case(self._case(key, False), runner, progress))
        return [
            dataclasses.replace(trials[key], oracle=trials.get(self._oracle_key(key), trials[key]).oracle)
            for key in sorted(trials)
        ]


def _metrics_in(row: Row) -> list[str]:
    return [key.removeprefix("decoded_") for key in row if key.startswith("decoded_")]


def as_text(rows: Sequence[Row]) -> list[list[str]]:
    """Return a header and a line for each row. Methods are named if there are several, or if one is the user's."""
    is_plain = len({row["method"] for row in rows}) == 1 and all(label_of(row) == row["method"] for row in rows)
    names = ["image", "codec"] if is_plain else ["image", "codec", "method"]
    rows = [row | {"method": label_of(row)} for row in rows]
    columns = {key: column for key, column in _COLUMNS.items() if all(key in row for row in rows)}
    for name in _metrics_in(rows[0])[len(_SCORES) :]:
        columns |= {f"decoded_{name}": (printable(name), ".4g"), name: ("restored", ".4g")}
    lines = [[*names, "bpp", *(title for title, _ in columns.values())]]
    for row in rows:
        figures = (format(row[key], form) for key, (_, form) in columns.items())
        lines.append([*(printable(row[name]) for name in names), f"{row['bpp']:.3f}" if row["bpp"] else "-", *figures])
    return lines


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def as_json(row: Row) -> Row:
    """Return a row with its scores grouped by image. JSON has no infinity, so a perfect match's PSNR is null."""
    metrics = _metrics_in(row)
    groups = {"decoded": ("decoded_", metrics), "restored": ("", metrics), "oracle": ("oracle_", [*_SCORES, "sigma"])}
    return {
        **{name: row[name] for name in _NAMES},
        **{name: row[name] for name in _OWN_NAMES if row.get(name)},
        **{
            group: {name: _finite(row[prefix + name]) for name in names}
            for group, (prefix, names) in groups.items()
            if f"{prefix}psnr" in row
        },
        "gain": _finite(row["gain"]),
        "seconds": row["seconds"],
        "history": row["history"],
    }
