"""Run ppsd and its CPU peers on the same JPEGs, each as a command, and plot quality against time.

Needs Debian's jpegqs and ffmpeg. Times include start-up, shared among the five Classic5 images where one
command takes them all. The peers that need a strength get the one that scores best.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ppsd_dask.evaluation.metrics import psnr, ssim
from ppsd_dask.evaluation.oracle import oracle_denoise

from ..data import image_paths, read_image
from ..markdown import print_table
from ..pictures import saved
from .measure import PPSD, run

# Classic5 PSNR by quality, as published by Zhang et al. (2017) and Liang et al. (2021).
PUBLISHED = {
    "DnCNN-3": {10: 29.40, 20: 31.63, 30: 32.91, 40: 33.77},
    "SwinIR": {10: 30.27, 20: 32.52, 30: 33.73, 40: 34.52},
}
OURS = {f"ppsd --effort {each}": ("--effort", each) for each in ("low", "medium", "high")} | {
    "ppsd --method paper": ("--method", "paper")
}

_BM3D = """
import sys, numpy as np
from PIL import Image
from ppsd_dask.denoisers.package import bm3d
for name in sys.argv[3:]:
    clean = bm3d(np.float32(Image.open(name)), float(sys.argv[1]))
    Image.fromarray(np.uint8(np.rint(clean.clip(0, 255)))).save(f"{sys.argv[2]}/{name.rpartition('/')[2][:-4]}.png")
"""


def compare(originals: list[np.ndarray], quality: int, folder: Path) -> dict[str, dict[str, float]]:
    inputs, out = [folder / f"{number}.jpg" for number in range(len(originals))], folder / "out"
    out.mkdir(exist_ok=True)
    for path, original in zip(inputs, originals, strict=True):
        path.write_bytes(saved(original, "JPEG", quality=quality))
    pngs, jpegs = [out / f"{path.stem}.png" for path in inputs], [out / path.name for path in inputs]

    def score(commands: list[tuple], outputs: list[Path]) -> dict[str, float]:
        costs, pairs = (
            [run(*each) for each in commands],
            list(zip(originals, (read_image(path, "L") for path in outputs), strict=True)),
        )
        scores = {measure.__name__: float(np.mean([measure(*pair) for pair in pairs])) for measure in (psnr, ssim)}
        return scores | {
            "cpu": sum(each.cpu for each in costs) / len(inputs),
            "peak": max((each.peak for each in costs), default=0),
        }

    def spp(qp: int) -> dict[str, float]:
        filtered = "-vf", f"spp=quality=6:qp={qp}", "-pix_fmt", "gray"
        return score(
            [("ffmpeg", "-y", "-i", path, *filtered, png) for path, png in zip(inputs, pngs, strict=True)], pngs
        )

    results = {"decoded": score([], inputs)}
    run(*PPSD, "restore", inputs[0], "--overwrite", "--method", "paper", "--iterations", 1)  # fill the kernel cache
    run(*PPSD, "restore", inputs[0], "--overwrite")
    for name, flags in OURS.items():
        results[name] = score([(*PPSD, "restore", *inputs, "-o", out, "--overwrite", "--workers", 1, *flags)], pngs)
    results["jpegqs -q 6"] = score([("jpegqs", "-q", 6, *pair) for pair in zip(inputs, jpegs, strict=True)], jpegs)
    results["ffmpeg spp"] = max(map(spp, (2, 3, 4, 6, 8, 11, 14, 18)), key=lambda each: each["psnr"])
    sigma = np.mean(
        [oracle_denoise(each, read_image(path), "native")[1] for each, path in zip(originals, inputs, strict=True)]
    )
    results["bm3d package"] = score([(sys.executable, "-c", _BM3D, sigma, out, *inputs)], pngs)
    return results


def plot(results: dict[str, dict[str, float]], quality: int, path: Path) -> None:
    figure = Figure((7.5, 4.4), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="CPU seconds per 512x512 image", ylabel="PSNR (dB)", title=f"Classic5, quality {quality}"
    )
    levels = {f"{name} (published)": scores[quality] for name, scores in PUBLISHED.items() if quality in scores}
    for name, level in {"decoded": results["decoded"]["psnr"], **levels}.items():
        axes.axhline(level, color="grey", linestyle=":")
        axes.annotate(
            name,
            (0.99, level),
            (0, 3),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            ha="right",
            color="grey",
        )
    for name, each in results.items():
        if each["cpu"]:
            axes.plot(each["cpu"], each["psnr"], "o", color="C0" if name in OURS else "C1")
            offset = (6, 5) if name.endswith("high") else (-6, 5) if name.endswith("medium") else (6, -10)
            axes.annotate(
                name,
                (each["cpu"], each["psnr"]),
                offset,
                textcoords="offset points",
                ha="left" if offset[0] > 0 else "right",
            )
    axes.margins(0.25, 0.08)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qualities", type=int, nargs="+", default=[10])
    parser.add_argument("--output", type=Path, default=Path("out/peers"))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    originals = [read_image(path, "L") for path in image_paths("classic5")]
    for quality in given.qualities:
        with tempfile.TemporaryDirectory() as folder:
            results = compare(originals, quality, Path(folder))
        (given.output / f"quality-{quality}.json").write_text(json.dumps(results, indent=1))
        plot(results, quality, given.output / f"quality-{quality}.png")
        rows = [
            [name, each["psnr"], f"{each['ssim']:.4f}", each["cpu"], round(each["peak"])]
            for name, each in results.items()
        ]
        print_table([f"quality {quality}", "PSNR", "SSIM", "CPU s per image", "peak MB"], rows)


if __name__ == "__main__":
    main()
