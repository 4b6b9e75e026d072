"""The learned stage against the classic method, and what lossy results keep of it. No fit has seen these pictures."""

import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image
from skimage import data

import ppsd_dask as ppsd
from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.engine.tiles import Tile
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.geometry import Box
from ppsd_dask.solver.options import SolverOptions

from ..markdown import print_table
from ..pictures import decoded, graphics, saved
from .measure import cpu_seconds
from .quality import gain
from .studies import run_studies

OTHERS = {
    "JPEG 2000, ratio 60": ("JPEG2000", {"quality_layers": [60], "irreversible": True, "mct": 1}),
    "JPEG 2000, ratio 25": ("JPEG2000", {"quality_layers": [25], "irreversible": True, "mct": 1}),
    **{f"{kind} {quality}": (kind, {"quality": quality}) for kind in ("WEBP", "AVIF", "HEIF") for quality in (25, 50)},
}


def _compared(name: str, originals: list[np.ndarray], kind: str, options: dict) -> list:
    files = [(each, saved(each, kind, **options)) for each in originals]
    classic, learned = (np.array([gain(*each, method=method) for each in files]) for method in ("classic", "auto"))
    return [name, classic.mean(), learned.mean(), (learned - classic).mean(), (learned - classic).min()]


def _print_comparisons(rows) -> None:
    print_table(["gain, dB", "classic", "default", "difference", "worst difference"], rows)


def jpeg(originals: list[np.ndarray]) -> None:
    greys = [np.asarray(Image.fromarray(each).convert("L")) for each in originals]
    _print_comparisons(
        _compared(f"{name}, quality {quality}", pictures, "JPEG", {"quality": quality})
        for name, pictures in (("grey", greys), ("colour", originals))
        for quality in (10, 40, 75)
    )


def others(originals: list[np.ndarray]) -> None:
    _print_comparisons(_compared(name, originals, *setting) for name, setting in OTHERS.items())


def unlike(_originals: list[np.ndarray]) -> None:
    """Each picture's least difference from the classic method, over the qualities."""
    pictures = {
        name: getattr(data, name)() for name in ("immunohistochemistry", "retina", "cell", "hubble_deep_field", "page")
    }
    pictures = {
        name: each[len(each) // 4 :, each.shape[1] // 4 :][:256, :256] for name, each in pictures.items()
    } | graphics()
    settings = {"JPEG": (5, 10, 40, 75, 90, 98), **dict.fromkeys(("WEBP", "AVIF", "HEIF"), (20, 60))}
    rows = (
        [
            name,
            *(
                min(_compared("", [each], kind, {"quality": q})[3] for q in qualities)
                for kind, qualities in settings.items()
            ),
        ]
        for name, each in pictures.items()
    )
    print_table(["least difference, dB", *settings], rows)


def outputs(originals: list[np.ndarray]) -> None:
    """With the quality chosen by default."""
    rows, kinds = [], ("jpg", "avif", "webp", "jxl")
    with tempfile.TemporaryDirectory() as folder:
        for quality in (10, 20, 35, 50):
            found = []
            for original in originals:
                file = saved(original, "JPEG", quality=quality)
                result, before = ppsd.restore(file), psnr(original, decoded(file))
                for name in (Path(folder, f"result.{kind}") for kind in kinds):
                    result.save(name, overwrite=True)
                    after = psnr(original, imagecodecs.imread(name))
                    found.append(
                        (after - before, psnr(original, result.image) - before, name.stat().st_size / len(file))
                    )
            cells = [
                f"{kept.sum() / full.sum():.0%} ({(kept / full).min():.0%}), {size.mean():.1f}x"
                for kept, full, size in np.reshape(found, (-1, len(kinds), 3)).transpose(1, 2, 0)
            ]
            rows.append([quality, *cells])
    print_table(["input quality: gain kept (least), size", *kinds], rows)


def costs(originals: list[np.ndarray]) -> None:
    """The CPU time of restoring a tile, over what `solver.costs` foresaw."""
    weights, settings = WeightFiles.find(), {"JPEG": ("JPEG", {"quality": 40})} | dict(list(OTHERS.items())[::2])
    methods = {"low": SolverOptions("low"), "classic": SolverOptions(), "classic, high": SolverOptions("high")}
    methods |= {"default": SolverOptions(weights=weights), "high": SolverOptions("high", weights=weights)}

    def ratio(kind: str, coding: dict, options: SolverOptions) -> float:
        sources = [open_source(saved(each, kind, **coding), Limits()) for each in originals]
        tiles = [Tile.of(each, Box.around(each.info.shape), each.info.samples, options) for each in sources]
        Tile.of(sources[0], Box(0, 0, 16, 16), sources[0].info.samples, options).restore()  # loads the kernels
        loaded = [(tile, tile.load()) for tile in tiles]
        return sum(cpu_seconds(Tile.restore, *each) for each in loaded) / sum(Tile.cost(*each) for each in loaded)

    rows = ([name, *(ratio(*setting, each) for each in methods.values())] for name, setting in settings.items())
    print_table(["taken over foreseen", *methods], rows)


if __name__ == "__main__":
    run_studies(__doc__, jpeg, others, unlike, outputs, costs)
