"""Fit the few constants of a plan's estimated cost on data/train, and write them into the package."""

import io
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy.optimize import nnls

import ppsd_dask as ppsd
from ppsd_dask.cli import tune_process
from ppsd_dask.datasets.jobs import Job
from ppsd_dask.datasets.selection import Selection
from ppsd_dask.datasets.survey import inspect_job
from ppsd_dask.engine.cost import FILE, as_if_restored, constants, reach_of, staging_work
from ppsd_dask.engine.destination import Destination
from ppsd_dask.engine.execution import carry_out
from ppsd_dask.engine.memory import as_decoded
from ppsd_dask.engine.opening import estimate_psnr, open_picture
from ppsd_dask.engine.plan import Plan, make_plan
from ppsd_dask.engine.settings import Settings
from ppsd_dask.formats import SINKS, sniff

from ..benchmarks.measure import cpu_seconds
from ..data import image_paths, read_image
from .estimate_examples import coded_example

_KINDS = {"jpeg": ["JPEG"], "other": ["WebP", "AVIF", "HEIC", "JPEG 2000"], "past": ["past"]}
_EXAMPLES = 16
_REACHES = (0.2, 0.4, 0.8, 1.6)
_FILES = 40


def _originals() -> list[np.ndarray]:
    return [read_image(path, "RGB") for path in image_paths("train/cid22")[::13][:_EXAMPLES]]


def _plans(method: str, damage: str) -> Iterator[Plan]:
    random, kinds = np.random.default_rng(0), _KINDS[damage]
    is_told = method == "classic" and damage == "past"  # only a network finds one
    settings = Settings.of(method="auto" if method == "learned" else method, assume_quality=30 if is_told else None)
    for number, original in enumerate(_originals()):
        data = coded_example(random, kinds[number % len(kinds)], "", original[128:384, 128:384].copy()).data
        plan = make_plan(open_picture(data, settings), settings)
        if not plan.info.unchanged and reach_of(plan) == (method, damage):
            yield plan


def _lossy_bytes(plan: Plan, restored: np.ndarray, decoded: np.ndarray) -> int:
    """At the quality that ppsd would choose, which is where the size of the change matters most."""
    stream = io.BytesIO()
    for name in ("jpeg", "webp"):
        layout = make_plan(plan.source, plan.settings, Destination(name, SINKS[name])).layout
        layout.write(stream, restored, "", layout.choose_quality(restored, decoded), 1)
    return stream.tell()


def fit_stand_in(method: str, damage: str) -> tuple[float, float]:
    """Against a picture's RMS error: a restoration's change, and the reach at which a blur takes as many bytes."""
    real, stand_ins, changes = 0, np.zeros(len(_REACHES)), []
    for plan in _plans(method, damage):
        decoded, error = as_decoded(plan.source, plan.box, plan.samples), 255 / 10 ** (estimate_psnr(plan.source) / 20)
        restored = carry_out(plan).pixels
        changes.append(np.sqrt(np.mean(np.square(restored - decoded.astype(float)))) / error)
        real += _lossy_bytes(plan, restored, decoded)
        stand_ins += [_lossy_bytes(plan, as_if_restored(decoded, 3, each * error), decoded) for each in _REACHES]
    reach = np.exp(np.interp(-np.log(real), -np.log(stand_ins), np.log(_REACHES)))
    return round(float(np.median(changes)), 2), round(float(reach), 2)


def _unexplained(folder: Path, picture: np.ndarray, count: int, **options) -> tuple[float, Plan]:
    """The seconds for each of `count` lossless pictures that the constants have to account for."""
    inputs, options = Path(tempfile.mkdtemp(dir=folder)), {"assume_quality": "none", **options}
    names = [str(inputs / f"{number}.tif") for number in range(count)]
    for name in names:
        tifffile.imwrite(name, picture, tile=(256, 256) if "format" in options else None)
    prediction = inspect_job(Job.dry_run(names[0], Settings.of(**options), Selection()), sniff(names[0])).prediction
    runs = (cpu_seconds(ppsd.restore_files, inputs, f"{inputs}-{run}", workers=1, **options) for run in range(2))
    return min(runs) / count - prediction.cost.seconds, prediction.plan


def fit_staging(folder: Path, kind: str, picture: np.ndarray) -> list[float]:
    work, seconds = [], []
    for side, tile in ((128, 1024), (512, 1024), (1024, 256), (1024, 1024), (2048, 1024), (3072, 1024)):
        large = np.tile(picture, (6, 6, 1))[:side, :side]
        unexplained, plan = _unexplained(folder, large, 3 if side < 2000 else 1, format=kind, tile=tile)
        work.append(staging_work(plan, plan.layout))
        seconds.append(max(unexplained, 1e-3))
    rates, _ = nnls(np.array(work) / np.array(seconds)[:, None], np.ones(len(seconds)))  # by relative error
    return [round(float(each), 4) for each in rates]


def main() -> None:
    tune_process()
    fitted, picture = constants(), _originals()[0]
    fitted |= {"file_seconds": 0.0, "staging": {"store": [0] * 4, "file": [0] * 4}}
    with tempfile.TemporaryDirectory() as name:
        fitted["file_seconds"] = round(max(_unexplained(Path(name), picture[:32, :32], _FILES)[0], 0), 4)
        kinds = {"store": "zarr", "file": "tiff"}
        fitted["staging"] = {sink: fit_staging(Path(name), kind, picture) for sink, kind in kinds.items()}
    found = {method: {each: fit_stand_in(method, each) for each in _KINDS} for method in ("learned", "classic")}
    for place, name in enumerate(("change", "reach")):
        fitted[name] = {method: {each: pair[place] for each, pair in own.items()} for method, own in found.items()}
    FILE.write_text(json.dumps(fitted) + "\n")
    print(fitted)


if __name__ == "__main__":
    main()
