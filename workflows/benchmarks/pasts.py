"""Pictures with a past, and clean ones that must be left alone, from data/score and with no options."""

import itertools
import time

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.evaluation.chain import as_shown
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.geometry import Grid
from ppsd_dask.history.examine import examine

from ..chains import CHAINS, after_chain, screenshot, with_palette
from ..clean import clean_pictures
from ..data import image_paths, read_image
from ..markdown import print_table
from ..pictures import decoded, saved
from .measure import cpu_seconds
from .studies import run_studies


def _gain(truth: np.ndarray, data: bytes, **options) -> float:
    return psnr(truth, ppsd.restore(data, **options).image) - psnr(truth, as_shown(data))


def chains(originals: list[np.ndarray]) -> None:
    def row(name: str) -> list:
        chain, quality = CHAINS[name]
        files = [after_chain(chain, each) for each in originals]
        gains, told = (
            [_gain(*each) for each in files],
            np.mean([_gain(*each, assume_quality=quality) for each in files]),
        )
        return [name, np.mean(gains), min(gains), told, f"{np.mean(gains) / told:.0%}"]

    print_table(["gain, dB", "default", "worst", "with `--assume-quality`", "share of that"], map(row, CHAINS))


def screenshots(originals: list[np.ndarray]) -> None:
    def row(chain: str) -> list:
        gains, spoilt = [], 0
        for seed, original in enumerate(originals):
            truth, data, box = screenshot(original, chain, seed)
            before, after = decoded(data), ppsd.restore(data).image
            gains.append(psnr(truth, after) - psnr(truth, before))
            is_changed = (after != before).any(axis=2)
            is_changed[box.grown(16, Grid()).slices] = False
            spoilt += is_changed.any()
        return [f"`{chain}`", np.mean(gains), min(gains), f"{spoilt} of {len(gains)}"]

    pasted = "jpeg:quality=20", "jpeg:quality=60+crop:pixels=3", "jpeg:quality=20+scale:factor=1.4"
    print_table(["the pasted picture", "gain, dB", "worst", "pages changed beyond 16 pixels"], map(row, pasted))


def palettes(originals: list[np.ndarray]) -> None:
    def row(quality: int, is_dithered: bool) -> list:
        jpegs = [decoded(saved(each, "JPEG", quality=quality)) for each in originals]
        files = [with_palette(each, is_dithered=is_dithered) for each in jpegs]
        gains = [_gain(*each) for each in zip(originals, files, strict=True)]
        return [f"quality {quality}{', dithered' if is_dithered else ''}", np.mean(gains), min(gains)]

    settings = itertools.product((20, 50), (False, True))
    print_table(["a JPEG, then 256 colours", "gain, dB", "worst"], (row(*each) for each in settings))


def clean(originals: list[np.ndarray]) -> None:
    changed, doubted, film = 0, 0, [read_image(path, "L") for path in image_paths("classic5")]
    for kind, picture in clean_pictures(originals + film * 2, 1500, seed=6):
        result = ppsd.restore(saved(picture, "PNG", compress_level=0))
        if not np.array_equal(result.image, picture):
            changed += 1
            print(f"{kind}: {psnr(picture, result.image):.1f} dB; {result.info.messages[0]}")
        doubted += any("is not certain" in each for each in result.info.messages)
    print(f"Of 1,500 clean pictures, {changed} changed, and {doubted} were said to be perhaps compressed\n")


def coded_once(originals: list[np.ndarray]) -> None:
    """What looking for a past costs a file that has none."""

    def row(kind: str, quality: int) -> list:
        losses, searching, restoring = [], [], []
        for original in originals:
            data = saved(original, kind, quality=quality)
            source, start = open_source(data, Limits()), time.process_time()
            has_a_past = examine(source, weights).info.coding.past
            searching.append(time.process_time() - start)
            restoring.append(cpu_seconds(ppsd.restore, data, assume_quality="none"))
            losses.append(_gain(original, data, assume_quality="none") - _gain(original, data) if has_a_past else 0)
        milliseconds, share = round(1000 * np.mean(searching)), f"{sum(searching) / sum(restoring):.0%}"
        return [f"{kind} {quality}", f"{np.mean(losses):.3f}", float(max(losses)), milliseconds, share]

    weights = WeightFiles.find()
    ppsd.restore(saved(originals[0], "JPEG"))
    settings = ("JPEG", 10), ("JPEG", 40), ("JPEG", 90), ("WEBP", 50), ("AVIF", 35)
    print_table(["coded once", "mean loss, dB", "worst", "CPU ms", "extra time"], (row(*each) for each in settings))


if __name__ == "__main__":
    run_studies(__doc__, chains, screenshots, palettes, clean, coded_once)
