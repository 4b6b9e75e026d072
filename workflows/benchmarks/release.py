"""This checkout's quality beside an earlier release's, on images that neither was trained on.

Get the release with `git worktree add FOLDER a2e0d31`.
"""

import argparse
import hashlib
import json
import pickle
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

import ppsd_dask as ppsd
from ppsd_dask.cli import tune_process
from ppsd_dask.evaluation.chain import as_shown
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.solver.features import TO_LUMA

from ..chains import CHAINS, after_chain
from ..data import image_paths, read_image
from ..markdown import print_table, row
from ..pictures import saved
from ..training.originals import with_soft_chroma
from .learned import OTHERS
from .measure import run

Case = tuple[np.ndarray, bytes]  # the truth, and a file

_RESTORE = """
import pickle, sys, ppsd_dask
with open(sys.argv[1], "rb") as file:
    files, options = pickle.load(file)
with open(sys.argv[2], "wb") as file:
    pickle.dump([ppsd_dask.restore(each, workers=1, **options).image for each in files], file)
"""


def _coded(originals: list[np.ndarray], kind: str, **options) -> list[Case]:
    return [(each, saved(each, kind, **options)) for each in originals]


def _mean_psnr(cases: list[Case], results) -> float:
    return float(np.mean([psnr(truth, each) for (truth, _), each in zip(cases, results, strict=True)]))


def _score(cases: list[Case], **options) -> float:
    return _mean_psnr(cases, (ppsd.restore(data, workers=1, **options).image for _, data in cases))


@dataclass(frozen=True)
class Release:
    checkout: Path
    cache: Path  # for its results, which never change

    def results(self, cases: list[Case], **options) -> list[np.ndarray]:
        digest = hashlib.sha256(b"".join(data for _, data in cases) + json.dumps(options).encode())
        job, results = self.cache / "job.pickle", self.cache / f"{digest.hexdigest()[:16]}.pickle"
        if not results.exists():
            job.write_bytes(pickle.dumps(([data for _, data in cases], options)))
            run("env", f"PYTHONPATH={self.checkout}", sys.executable, "-P", "-c", _RESTORE, job, job)
            job.rename(results)
        return pickle.loads(results.read_bytes())

    def score(self, cases: list[Case], **options) -> float:
        return _mean_psnr(cases, self.results(cases, **options))


def _jpegs(photos: list[np.ndarray]) -> dict[str, list[Case]]:
    return {f"JPEG {quality}": _coded(photos, "JPEG", quality=quality) for quality in (10, 40, 75, 90)}


def jpeg(release: Release, photos: list[np.ndarray]):
    greys = [np.asarray(Image.fromarray(each).convert("L")) for each in photos]
    for name, cases in (_jpegs(photos) | {"grey JPEG 30": _coded(greys, "JPEG", quality=30)}).items():
        yield row(f"{name}: dB above the release", _score(cases) - release.score(cases), ">=", -0.02)


def others(release: Release, photos: list[np.ndarray]):
    for name, (kind, options) in OTHERS.items():
        cases = _coded(photos, kind, **options)
        yield row(f"{name}: dB above the release", _score(cases) - release.score(cases), ">=", -0.02)


def _with_chroma_factor(decoded: np.ndarray, restored: np.ndarray, factor: float) -> np.ndarray:
    change = restored.astype(np.float32) - decoded
    luma = (change @ TO_LUMA)[..., None]
    return np.clip(decoded + luma + factor * (change - luma), 0, 255)


def soft_chroma(release: Release, photos: list[np.ndarray]):
    """The best factor on the release's chroma correction is found with the originals, which no user has."""
    for kind, quality, sigma in ((*each, sigma) for each in (("JPEG", 90), ("WEBP", 80)) for sigma in (0.7, 1.2)):
        cases = _coded([with_soft_chroma(each, sigma) for each in photos], kind, quality=quality)
        pairs = list(zip((as_shown(data) for _, data in cases), release.results(cases), strict=True))
        scores = [_mean_psnr(cases, (_with_chroma_factor(*each, k / 10) for each in pairs)) for k in range(10, 1, -1)]
        name = f"{kind} {quality}, chroma blurred by {sigma}: dB above the release"
        yield row(name, _score(cases) - scores[0], ">=", round(2 / 3 * (max(scores) - scores[0]), 3))


def chains(release: Release, photos: list[np.ndarray]):
    for name, (chain, _) in CHAINS.items():
        cases = [after_chain(chain, each) for each in photos]
        yield row(f"{name}: dB above the release", _score(cases) - release.score(cases), ">=", -0.05)


def low(release: Release, photos: list[np.ndarray]):
    for name, cases in _jpegs(photos).items():
        before, default = release.score(cases, effort="low"), release.score(cases)
        share = (_score(cases, effort="low") - before) / (default - before)
        yield row(f"`low`, {name}: share of the way from the release's `low` to its default", share, ">=", 0.667)
    originals = [read_image(path, "L") for path in image_paths("classic5")]
    cases = [case for quality in (10, 20, 30, 40) for case in _coded(originals, "JPEG", quality=quality)]
    yield row("`low`, Classic5, dB", _score(cases, effort="low"), ">=", 31.95)


def main() -> None:
    named = {each.__name__: each for each in (jpeg, others, soft_chroma, chains, low)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("studies", nargs="*", default=list(named), help=", ".join(named))
    parser.add_argument("--every", type=int, default=1, help="take every Nth picture of data/score")
    parser.add_argument("--remember", type=Path, help="a folder that keeps the release's results for later runs")
    given = parser.parse_args()
    tune_process()
    photos = [read_image(path, "RGB") for path in image_paths("score")[:: given.every]]
    with tempfile.TemporaryDirectory() as folder:
        release = Release(given.release.absolute(), given.remember or Path(folder))
        release.cache.mkdir(parents=True, exist_ok=True)
        rows = (each for study in given.studies for each in named[study](release, photos))
        print_table(["", "measured", "floor", ""], rows)


if __name__ == "__main__":
    main()
