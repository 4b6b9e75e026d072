"""Pictures with a past, and clean ones that must be left alone, from data/score and with no options."""

from collections import Counter

import numpy as np

import ppsd_dask as ppsd
from ppsd_dask.evaluation.chain import as_shown
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.picture.geometry import Grid

from ..chains import CHAINS, after_chain, screenshot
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
        files = [after_chain(CHAINS[name], each) for each in originals]
        gains = [_gain(*each) for each in files]
        return [name, np.mean([_gain(*each, method="classic") for each in files]), np.mean(gains), min(gains)]

    print_table(["gain, dB", "classic", "default", "worst"], map(row, CHAINS))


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


def clean(originals: list[np.ndarray]) -> None:
    changed, film = Counter(), [read_image(path, "L") for path in image_paths("classic5")]
    for kind, picture in clean_pictures(originals + film * 2, 1500, seed=6):
        result = ppsd.restore(saved(picture, "PNG", compress_level=0))
        if not np.array_equal(result.image, picture):
            changed[kind] += 1
            print(f"{kind}: {psnr(picture, result.image):.1f} dB; {result.info.messages[0]}")
    print(f"{changed.total()} of 1,500 clean pictures changed\n")


def coded_once(originals: list[np.ndarray]) -> None:
    """What looking for a past costs a file that has none."""

    def row(kind: str, quality: int) -> list:
        files = [(each, saved(each, kind, quality=quality)) for each in originals]
        gains, seconds = ([], []), [0.0, 0.0]
        for file in files:
            for number, assumed in enumerate((None, "none")):
                seconds[number] += cpu_seconds(
                    lambda g=gains[number], f=file, a=assumed: g.append(_gain(*f, assume_quality=a))
                )
        losses = np.subtract(*gains[::-1])
        return [f"{kind} {quality}", f"{losses.mean():.3f}", losses.max(), f"{seconds[0] / seconds[1] - 1:.0%}"]

    ppsd.restore(saved(originals[0], "JPEG"))
    settings = ("JPEG", 10), ("JPEG", 40), ("JPEG", 90), ("WEBP", 50), ("AVIF", 35)
    print_table(["coded once", "mean loss, dB", "worst", "extra time"], (row(*each) for each in settings))


if __name__ == "__main__":
    run_studies(__doc__, chains, screenshots, clean, coded_once)
