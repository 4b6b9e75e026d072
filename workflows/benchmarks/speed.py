"""Measure every speed and memory target as a ratio in one run. Needs Debian's jpegqs and an idle machine."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.cli.process import tune_process
from ppsd_dask.denoisers import package
from ppsd_dask.evaluation.metrics import psnr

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


def large_jpeg(folder: Path, call: float) -> list:
    photo = folder / "large.jpg"
    photo.write_bytes(saved(mosaic(3024, 4032), "JPEG", quality=40))
    peer = best_of(2, "jpegqs", "-q", 6, photo, folder / "peer.jpg").cpu
    command = *PPSD, "restore", photo, "-o", folder / "large.tif", "--overwrite", "--effort"
    low, medium, high = best_of(2, *command, "low"), best_of(2, *command, "medium"), run(*command, "high")
    png = run(*PPSD, "restore", photo, "--overwrite")
    print(
        f"12 MP, CPU: jpegqs {peer:.1f} s, low {low.cpu:.1f} s, medium {medium.cpu:.1f} s, high {high.cpu:.1f} s; "
        f"to PNG {png.wall:.1f} s on the clock."
    )
    return [
        row("12 MP JPEG to TIFF, effort low: times `jpegqs -q 6`", low.cpu / peer, "<=", 1.5),
        row("12 MP JPEG to TIFF: times `jpegqs -q 6`", medium.cpu / peer, "<=", 3.5),
        row("12 MP JPEG to TIFF, effort high: times `jpegqs -q 6`", high.cpu / peer, "<=", 20),
        row("12 MP JPEG to PNG: package calls", png.cpu / call, "<=", 2),
        row("its busy cores", png.cpu / png.wall, ">=", 1.6),
        row("its peak memory, GB", png.peak / 1e3, "<=", 1),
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
    argparse.ArgumentParser(description=__doc__).parse_args()
    tune_process()
    images = [read_image(path, "L") for path in image_paths("classic5")]
    call, rows = denoisers(images)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows += (
            small_pictures(images[1], call)
            + start_up(folder, images[1])
            + large_jpeg(folder, call)
            + large_heic(folder, call)
        )
    print_table(["", "measured", "target", ""], rows)


if __name__ == "__main__":
    main()
