"""Measure the gains that the docs state, on pictures that no fit has seen. Prints Markdown tables."""

import argparse

import numpy as np
from PIL import Image

import ppsd_dask as ppsd
from ppsd_dask.cli import tune_process
from ppsd_dask.evaluation.metrics import psnr

from ..data import DATA, image_paths, paper_table, read_image
from ..markdown import print_table
from ..pictures import colour_photos, decoded, graphics, saved


def gain(original: np.ndarray, data: bytes, **options) -> float:
    before, after = decoded(data), ppsd.restore(data, **options).image
    if original.ndim < before.ndim:  # WebP knows no grey
        before, after = (np.asarray(Image.fromarray(each).convert("L")) for each in (before, after))
    return 0.0 if np.array_equal(before, after) else psnr(original, after) - psnr(original, before)


def classic5() -> None:
    images, qualities = [read_image(path, "L") for path in image_paths("classic5")], (10, 20, 30, 40)

    def scores(restore) -> list[float]:
        means = [np.mean([psnr(each, restore(saved(each, "JPEG", quality=q))) for each in images]) for q in qualities]
        return [*means, np.mean(means)]

    rows = [
        [effort, *scores(lambda data, effort=effort: ppsd.restore(data, effort=effort).image)]
        for effort in ("low", "medium", "high")
    ]
    print_table(["Classic5, quality", *qualities, "mean"], [["decoded", *scores(decoded)], *rows])


def paper_jpeg() -> None:
    margins = []
    for row in paper_table("jpeg"):
        original = read_image(DATA / "paper" / f"{row['image']}.png", "L")
        best = max(float(value) for key, value in row.items() if key.endswith("psnr"))
        margins.append(psnr(original, ppsd.restore(saved(original, "JPEG", quality=int(row["quality"]))).image) - best)
    print(
        f"{sum(each > 0 for each in margins)} of {len(margins)} rows beat their best method, "
        f"by {min(margins):.2f} dB at least and {np.mean(margins):.2f} on average\n"
    )


def _jpeg_gains(pictures: dict[str, np.ndarray], effort: str = "medium") -> None:
    qualities = 5, 10, 40, 75, 90, 95, 98
    rows = [
        [name, *(gain(each, saved(each, "JPEG", quality=q), effort=effort) for q in qualities)]
        for name, each in pictures.items()
    ]
    print_table(["gain at quality", *qualities], [*rows, ["mean", *np.mean([row[1:] for row in rows], axis=0)]])


def colour() -> None:
    _jpeg_gains(colour_photos())


def drawings() -> None:
    _jpeg_gains(graphics())


def hidden() -> None:
    """The gain on a JPEG that was cropped or saved again, as a share of the gain on the JPEG itself."""
    rows = []
    for quality in (10, 30, 50):
        shares = []
        for original in (*colour_photos().values(), read_image(image_paths("classic5")[0], "L")):
            data = saved(original, "JPEG", quality=quality)
            pixels, cropped = decoded(data), np.s_[3:, 5:]
            found = (
                gain(original[cropped], saved(pixels[cropped], "PNG")),
                gain(original, saved(pixels, "JPEG", quality=90)),
                gain(original[cropped], saved(pixels[cropped], "JPEG", quality=90)),
            )
            shares.append(np.array(found) / gain(original, data))
        rows.append([quality, *(f"{each.mean():.0%} ({each.min():.0%})" for each in np.transpose(shares))])
    print_table(["quality", "cropped, PNG", "saved again at 90", "cropped and saved again"], rows)


def formats() -> None:
    """Mean (worst) gain from the file alone, from low to high quality."""
    photos = [*colour_photos().values(), *(read_image(path, "L") for path in image_paths("classic5"))]
    photos = [each[64:384, 96:416] for each in photos]
    by_quality = [{"quality": quality} for quality in (15, 30, 50, 70, 90)]
    settings = {
        "JPEG2000 9/7": [{"quality_layers": [ratio], "irreversible": True, "mct": 1} for ratio in (80, 40, 20, 10, 5)],
        "JPEG2000 5/3": [{"quality_layers": [ratio]} for ratio in (80, 40, 20, 10, 5)],
        **dict.fromkeys(("WEBP", "AVIF", "HEIF"), by_quality),
    }
    rows = []
    for name, options in settings.items():
        gains = [[gain(each, saved(each, name.split()[0], **option)) for each in photos] for option in options]
        rows.append([name, *(f"{np.mean(each):.2f} ({min(each):.2f})" for each in gains)])
    print_table(["quality (JPEG 2000: ratio)", "15 (80)", "30 (40)", "50 (20)", "70 (10)", "90 (5)"], rows)


STUDIES = {each.__name__: each for each in (classic5, paper_jpeg, colour, drawings, hidden, formats)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    tune_process()
    for study in parser.parse_args().studies:
        STUDIES[study]()
