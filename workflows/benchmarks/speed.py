"""Measure every speed and memory target as a ratio in one run. Needs Debian's jpegqs and an idle machine."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.cli import tune_process
from ppsd_dask.denoisers import package
from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.history.examine import examine

from ..data import image_paths, read_image
from ..datasets import mosaic
from ..markdown import print_table, row
from ..pictures import saved
from .measure import PPSD, best_of, cpu_seconds, run


def denoisers(images: list[np.ndarray]) -> tuple[float, list]:
    """The seconds of one call of the bm3d package on 512x512, and the native denoiser against it."""
    random, seconds, scores = np.random.default_rng(0), [], []
    for image in images:
        noisy = image + random.normal(0, 25, image.shape).astype(np.float32)
        for denoise in (package.bm3d, ppsd.denoise):
            denoise(noisy[:32, :32], 25)
            seconds.append(cpu_seconds(lambda f=denoise, x=noisy, y=image: scores.append(psnr(y, f(x, 25)))))
    (theirs, ours), (their_score, our_score) = (np.reshape(each, (-1, 2)).mean(axis=0) for each in (seconds, scores))
    print(
        f"One call of the bm3d package: {theirs:.1f} s, {their_score:.2f} dB. "
        f"ppsd.denoise: {ours:.3f} s, {our_score:.2f} dB."
    )
    return theirs, [
        row("`ppsd.denoise`: times faster than the package", theirs / ours, ">=", 50),
        row("its PSNR below the package's, dB", their_score - our_score, "<=", 0.1),
    ]


def small_pictures(image: np.ndarray, call: float) -> list:
    jpeg, classic = saved(image, "JPEG", quality=20), {"method": "classic"}
    cases = {
        "JPEG, classic, effort high": (jpeg, classic | {"effort": "high"}, 0.1),
        "JPEG, paper's method": (jpeg, {"method": "paper"}, 1),
        "JPEG 2000": (saved(image, "JPEG2000", quality_layers=[20], irreversible=True), {}, 0.25),
        **{kind: (saved(image, kind, quality=40), {}, 0.25) for kind in ("WEBP", "AVIF", "HEIF")},
    }
    rows = []
    for name, (data, options, target) in cases.items():
        ppsd.restore(data, **options | ({"paper": ppsd.PaperSettings(iterations=1)} if "paper" in name else {}))
        seconds = cpu_seconds(ppsd.restore, data, workers=1, **options)
        rows.append(row(f"512x512 {name}: package calls", seconds / call, "<=", target))
    return rows


def large_jpeg(folder: Path) -> list:
    """A shared machine's speed drifts, so the commands take turns, and each figure is a median.

    Each has one thread, since two virtual cores may share a real one, which raises CPU time by a fifth.
    """
    photo = folder / "large.jpg"
    photo.write_bytes(saved(mosaic(3024, 4032), "JPEG", quality=40))
    restore = *PPSD, "restore", photo, "-o", folder / "large.tif", "--overwrite", "--workers", 1
    commands = {
        "jpegqs": ("jpegqs", "-q", 6, "-t", 1, photo, folder / "peer.jpg"),
        "low": (*restore, "--effort", "low"),
        "default": restore,
        "texture": (*restore, "--texture", 1),
    }
    rounds = [{name: run(*command) for name, command in commands.items()} for _ in range(3)]
    cpu = {name: np.median([each[name].cpu for each in rounds]) for name in commands}
    cpu["high"] = run(*restore, "--effort", "high").cpu
    source, weights = open_source(str(photo), Limits()), WeightFiles.find()
    cpu["search"] = np.median([cpu_seconds(examine, source, weights) for _ in range(3)])
    print("12 MP, CPU seconds:", ", ".join(f"{name} {seconds:.1f}" for name, seconds in cpu.items()))
    return [
        row("12 MP JPEG to TIFF, effort low: times `jpegqs -q 6`", cpu["low"] / cpu["jpegqs"], "<=", 1.75),
        row("the default: times `jpegqs -q 6`", cpu["default"] / cpu["jpegqs"], "<=", 3.3),
        row("the search's share of it", cpu["search"] / cpu["default"], "<=", 0.05),
        row("its peak memory, GB", max(each["default"].peak for each in rounds) / 1e3, "<=", 1),
        row("`--texture 1`: times the default", cpu["texture"] / cpu["default"], "<=", 1.25),
        row("effort high: times `jpegqs -q 6`", cpu["high"] / cpu["jpegqs"], "<=", 20),
    ]


def large_heic(folder: Path, call: float) -> list:
    photo = folder / "large.heic"
    photo.write_bytes(saved(mosaic(3024, 4032), "HEIF", quality=35, enc_params={"preset": "fast"}))
    cost = run(*PPSD, "restore", photo, "--overwrite")
    return [
        row("12 MP HEIC: package calls", cost.cpu / call, "<=", 10),
        row("its peak memory, GB", cost.peak / 1e3, "<=", 1.5),
    ]


def start_up(folder: Path, image: np.ndarray) -> list:
    photo = folder / "small.jpg"
    photo.write_bytes(saved(np.dstack([image, image.T, image[::-1]]), "JPEG", quality=20))
    command = *PPSD, "restore", photo, "--overwrite"
    with mock.patch.dict(os.environ, PPSD_CACHE_DIR=str(folder / "cache")):
        cold = run(*command).wall
    ppsd.restore(photo)
    warm, solve = best_of(5, *command).wall, cpu_seconds(ppsd.restore, photo)
    imports = best_of(5, sys.executable, "-c", "import numba, dask.array").wall
    return [
        row("`ppsd --help`, s", best_of(5, *PPSD, "--help").wall, "<=", 0.3),
        row("512x512 command less the solve: times `import numba, dask.array`", (warm - solve) / imports, "<=", 1.5),
        row("first run's compiling, s", cold - warm, "<=", 30),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-jpeg", action="store_true", help="time nothing but the 12-megapixel JPEG")
    only_jpeg = parser.parse_args().only_jpeg
    tune_process()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = large_jpeg(folder)
        if not only_jpeg:
            images = [read_image(path, "L") for path in image_paths("classic5")]
            call, compared = denoisers(images)
            rows += compared + small_pictures(images[1], call) + start_up(folder, images[1]) + large_heic(folder, call)
    print_table(["", "measured", "target", ""], rows)


if __name__ == "__main__":
    main()
