"""This checkout beside release 0f0b913 and `jpegqs -q 6`, on pictures that neither was trained on.

Get the release with `git worktree add FOLDER 0f0b913`. Needs Debian's jpegqs.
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
import tifffile
from PIL import Image

from ppsd_dask.evaluation.metrics import psnr

from ..chains import CHAINS, after_chain
from ..data import image_paths, read_image
from ..datasets import SIDE, mosaic
from ..markdown import print_table, row
from ..pictures import saved
from ..training.originals import is_held_out
from .learned import OTHERS
from .measure import Cost, run

Case = tuple[np.ndarray, bytes]  # the truth, and a file

_HERE = Path(__file__).parents[2]
_RESTORE = """
import pickle, sys, ppsd_dask
with open(sys.argv[1], "rb") as file:
    files, options = pickle.load(file)
with open(sys.argv[1], "wb") as file:
    pickle.dump([ppsd_dask.restore(each, workers=1, **options).image for each in files], file)
"""


def _coded(originals: list[np.ndarray], kind: str, **options) -> list[Case]:
    return [(each, saved(each, kind, **options)) for each in originals]


@dataclass(frozen=True)
class Bench:
    release: Path
    folder: Path
    memory: Path  # for the release's scores, which never change
    photos: list[np.ndarray]

    def python(self, checkout: Path, *arguments) -> Cost:
        """With its bytecode cached, as an installed package has it."""
        names = f"PYTHONPATH={checkout}", f"PYTHONPYCACHEPREFIX={self.folder / 'bytecode'}", "PYTHONDONTWRITEBYTECODE="
        return run("env", *names, sys.executable, "-P", *arguments)

    def score(self, cases: list[Case], checkout: Path = _HERE, **options) -> float:
        """The mean PSNR."""
        job = self.folder / "job.pickle"
        job.write_bytes(pickle.dumps(([data for _, data in cases], options)))
        self.python(checkout, "-c", _RESTORE, job)
        results = pickle.loads(job.read_bytes())
        return float(np.mean([psnr(truth, each) for (truth, _), each in zip(cases, results, strict=True)]))

    def released_score(self, cases: list[Case], **options) -> float:
        digest = hashlib.sha256(b"".join(data for _, data in cases) + json.dumps(options).encode())
        remembered = self.memory / f"{digest.hexdigest()[:16]}.json"
        if not remembered.exists():
            remembered.write_text(json.dumps(self.score(cases, self.release, **options)))
        return json.loads(remembered.read_text())

    def lead(self, cases: list[Case], **options) -> float:
        return self.score(cases, **options) - self.released_score(cases, **options)

    def command(self, source: Path, *flags: str, checkout: Path = _HERE) -> Cost:
        restore = "-m", "ppsd_dask", "restore", source, "-o", self.folder / "result.tif", "--overwrite"
        return self.python(checkout, *restore, *flags)

    def large_jpeg(self) -> Path:
        """Both checkouts first compile their kernels on a small one."""
        path = self.folder / "mosaic.jpg"
        path.write_bytes(saved(mosaic(256, 256), "JPEG", quality=40))
        for checkout in (_HERE, self.release):
            self.command(path, checkout=checkout)
        path.write_bytes(saved(mosaic(3024, 4032), "JPEG", quality=40))
        return path

    def jpegqs(self, path: Path) -> float:
        return run("jpegqs", "-q", 6, "-t", 1, path, self.folder / "peer.jpg").cpu


def _classic5() -> list[Case]:
    originals = [read_image(path, "L") for path in image_paths("classic5")]
    return [case for quality in (10, 20, 30, 40) for case in _coded(originals, "JPEG", quality=quality)]


def _jpegs(photos: list[np.ndarray]) -> dict[str, list[Case]]:
    greys = [np.asarray(Image.fromarray(each).convert("L")) for each in photos]
    colour = {f"JPEG {quality}": _coded(photos, "JPEG", quality=quality) for quality in (10, 40, 75)}
    return colour | {"grey JPEG 30": _coded(greys, "JPEG", quality=30)}


def _others(photos: list[np.ndarray]) -> dict[str, list[Case]]:
    return {name: _coded(photos, kind, **options) for name, (kind, options) in OTHERS.items()}


def speed(bench: Bench) -> list:
    """A shared machine's speed drifts, so the runs take turns."""
    path, peers, ours, released = bench.large_jpeg(), [], [], []
    for _ in range(3):
        peers.append(bench.jpegqs(path))
        ours.append(bench.command(path))
        released.append(bench.command(path, checkout=bench.release))
    runs = np.array([[(each.cpu, each.peak) for each in costs] for costs in (ours, released)])
    for name, each in zip(("default", "0f0b913"), runs, strict=True):
        print(f"12 MP, {name}: CPU s {each[:, 0].round(1)}, MB {each[:, 1].round()}; jpegqs: {np.round(peers, 1)}")
    (cpu, peak), (released_cpu, released_peak) = np.median(runs, axis=1)
    return [
        row("default, 12 MP: times `jpegqs`", cpu / np.median(peers), "<=", 3.5),
        row("default, 12 MP: times 0f0b913", cpu / released_cpu, "<=", 0.5),
        row("its peak memory: times 0f0b913's", peak / released_peak, "<=", 1),
    ]


def high_speed(bench: Bench) -> list:
    path = bench.large_jpeg()
    before, ours, after = bench.jpegqs(path), bench.command(path, "--effort", "high").cpu, bench.jpegqs(path)
    return [row("`high`, 12 MP: times `jpegqs`", 2 * ours / (before + after), "<=", 20)]


def glass(bench: Bench) -> list:
    """The specimen is a disc, on glass that is unevenly lit and has a scanner's noise."""
    side, seconds = 6144, []
    full, (rows, columns) = mosaic(side, side), np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radii = (rows**2 + columns**2).astype(np.float32)[..., None]
    empty = 243 - 2 * radii + np.random.default_rng(0).standard_normal(full.shape, np.float32)
    bench.large_jpeg()
    for pixels in (full, np.where(radii < 1 / np.pi, full, np.rint(empty).astype(np.uint8))):
        path = bench.folder / "slide.tif"
        tifffile.imwrite(path, pixels, tile=(SIDE, SIDE), compression="jpeg", compressionargs={"level": 70})
        seconds.append(bench.command(path).cpu)
    return [row("a slide that is three quarters glass: times a full one", seconds[1] / seconds[0], "<=", 0.4)]


def jpeg(bench: Bench) -> list:
    rows = [
        row(f"{name}: dB above 0f0b913", bench.lead(each), ">=", -0.05) for name, each in _jpegs(bench.photos).items()
    ]
    return [*rows, row("Classic5, dB", bench.score(_classic5()), ">=", 32.18)]


def others(bench: Bench) -> list:
    return [
        row(f"{name}: dB above 0f0b913", bench.lead(each), ">=", -0.05) for name, each in _others(bench.photos).items()
    ]


def high_jpeg(bench: Bench) -> list:
    cases = [case for each in _jpegs(bench.photos).values() for case in each]
    ours = bench.score(cases, effort="high")
    return [
        row("`high`, JPEG: dB above 0f0b913's default", ours - bench.released_score(cases), ">=", 0.15),
        row("`high`, JPEG: dB above 0f0b913's `high`", ours - bench.released_score(cases, effort="high"), ">=", 0),
        row("`high`, Classic5, dB", bench.score(_classic5(), effort="high"), ">=", 32.35),
    ]


def high_others(bench: Bench) -> list:
    cases = [case for each in _others(bench.photos).values() for case in each]
    return [row("`high`, other codecs: dB above 0f0b913's `high`", bench.lead(cases, effort="high"), ">=", 0)]


def pasts(bench: Bench) -> list:
    cases = [after_chain(chain, each) for chain in CHAINS.values() for each in bench.photos]
    return [row("pictures with a past: dB above 0f0b913", bench.lead(cases), ">=", 0.1)]


def aerial(bench: Bench) -> list:
    originals = [read_image(path, "RGB") for path in image_paths("train/aerial") if is_held_out(path)]
    cases = [case for quality in (20, 50, 75) for case in _coded(originals, "JPEG", quality=quality)]
    lead = bench.score(cases) - bench.score(cases, method="classic")
    return [row("aerial JPEGs, held out: dB above `--method classic`", lead, ">=", 0.4)]


def main() -> None:
    studies = speed, high_speed, glass, jpeg, others, high_jpeg, high_others, pasts, aerial
    named = {each.__name__: each for each in studies}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of 0f0b913")
    parser.add_argument("studies", nargs="*", default=list(named), help=", ".join(named))
    parser.add_argument("--every", type=int, default=1, help="take every Nth picture of data/score")
    parser.add_argument("--remember", type=Path, help="a folder that keeps the release's scores for later runs")
    given = parser.parse_args()
    photos = [read_image(path, "RGB") for path in image_paths("score")[:: given.every]]
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(given.release.absolute(), Path(folder), given.remember or Path(folder), photos)
        bench.memory.mkdir(parents=True, exist_ok=True)
        print_table(["", "measured", "floor", ""], (each for study in given.studies for each in named[study](bench)))


if __name__ == "__main__":
    main()
