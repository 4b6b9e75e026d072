"""CPU time and peak memory of typical jobs on one worker, by which to size a job."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..datasets import mosaic, write_photos, write_slide
from ..markdown import print_table
from ..pictures import saved
from .containers import WRITERS, samples
from .measure import PPSD, run

COUNT, SIDE = 200, 256


def _jobs(folder: Path) -> Iterator[tuple[str, float, list]]:
    """Yield each job's title, megapixels and arguments."""
    for side in (4000, 12000):
        slide = write_slide(folder / f"{side}.svs", side, side)
        yield "a slide, to a TIFF pyramid", side**2 / 1e6, ["restore", slide, "-o", slide.with_suffix(".tif")]
    for height, width in ((3000, 4000), (6000, 8000)):
        (photo := folder / f"{height}.jpg").write_bytes(saved(mosaic(height, width), "JPEG", quality=40))
        yield "a JPEG, to PNG", height * width / 1e6, ["restore", photo]
    photos, megapixels = write_photos(folder / "photos", COUNT, SIDE), COUNT * SIDE**2 / 1e6
    loose = ["restore", photos, "-o", folder / "restored", "--format", "same"]
    yield f"{COUNT} JPEGs of {SIDE}x{SIDE}, to JPEG", megapixels, loose
    yield "the same command again", megapixels, loose
    for kind, write in WRITERS.items():
        write(container := folder / f"photos.{kind}", samples(photos, COUNT))
        yield f"the same JPEGs in a {kind} file", megapixels, ["restore", container]
    yield "a survey of the loose JPEGs", megapixels, ["survey", photos, "--format", "same"]


def _rows(folder: Path) -> Iterator[list[str]]:
    flags = "--effort", "low", "--workers", 1
    run(*PPSD, "restore", write_slide(folder / "small.svs", 512, 512), *flags)  # fills the kernel cache
    for title, megapixels, arguments in _jobs(folder):
        cost = run(*PPSD, *arguments, *flags)
        yield [title, f"{megapixels:.0f}", f"{cost.cpu:.1f}", f"{cost.peak / 1e3:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print_table(["job", "megapixels", "CPU seconds", "peak GB"], _rows(Path(name)))
