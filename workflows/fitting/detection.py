"""How the detector's mean log odds fall for clean, once-coded and damaged pictures, to set its thresholds by."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from ppsd_dask.denoisers.weights import WeightFiles, read_weights, write_weights
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.history.detector import DEFAULT_THRESHOLDS, Detector
from ppsd_dask.history.view import View

from ..chains import CHAINS, after_chain
from ..clean import clean_pictures, video_frame
from ..data import image_paths, read_image
from ..markdown import print_table
from ..pictures import saved


def _files(count: int):
    colour = [read_image(path, "RGB") for path in image_paths("tune/colour") + image_paths("train/cid22")[::8]]
    greys = [read_image(path) for path in image_paths("tune/gray")[::25]]
    for number, (kind, image) in enumerate(clean_pictures(colour + greys, 30 * count, 1)):
        yield f"clean PNG: {kind}", saved(image, "PNG", compress_level=0)
        yield f"clean JPEG: {kind}", saved(image, "JPEG", quality=(60, 75, 92)[number % 3])
    for photo in (each[:512, :512] for each in colour[:: max(1, len(colour) // count)]):
        for kind, quality in (("JPEG", 15), ("JPEG", 40), ("JPEG", 75), ("JPEG", 90), ("WEBP", 25), ("AVIF", 25)):
            yield f"coded once: {kind} {quality}", saved(photo, kind, quality=quality)
        yield "coded once: Motion JPEG", video_frame(photo, 8)
        yield from ((name, after_chain(chain, photo)[1]) for name, (chain, _) in CHAINS.items())


def show(weights: WeightFiles, count: int) -> None:
    groups = {}
    for name, data in _files(count):
        view = View(open_source(data, Limits()))
        detector = Detector(view, weights, may_map=True)
        share = max((each.past.certainty for each in detector.find([])), default=0)
        groups.setdefault(name, []).append((detector.has_a_hint, share, detector.map(view.whole)[0].mean()))
    rows = []
    for name, files in groups.items():
        hinted, shares, odds = zip(*files, strict=True)
        rows.append([name, len(files), sum(hinted), np.mean(shares), *np.percentile(odds, (0, 10, 50, 90, 100))])
    print_table(["", "files", "hinted", "mean share", "least", "10%", "median", "90%", "most"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="?", type=Path, help="a detector's; the shipped one if left out")
    help_ = "store this pair of thresholds in the weights first"
    parser.add_argument("--set", nargs=3, action="append", default=[], metavar=("NAME", "A", "B"), help=help_)
    parser.add_argument("--photos", type=int, default=22, help="about how many to code in each way")
    given = parser.parse_args()
    if given.set:
        if not given.weights or any(name not in DEFAULT_THRESHOLDS for name, _, _ in given.set):
            parser.error(f"--set needs a file of weights, and one of these names: {', '.join(DEFAULT_THRESHOLDS)}")
        stored = read_weights(given.weights)
        thresholds = stored.thresholds | {name: (float(a), float(b)) for name, a, b in given.set}
        write_weights(given.weights, dataclasses.replace(stored, thresholds=thresholds))
    show(WeightFiles.find(given.weights and str(given.weights)), given.photos)


if __name__ == "__main__":
    main()
