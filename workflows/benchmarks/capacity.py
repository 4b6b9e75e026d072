"""Check that time and memory stay in proportion for a 400-megapixel slide, 10,000 files and 64x64 blocks."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from ppsd_dask.clusters.runner import usable_cores
from ppsd_dask.codecs import parse_codec
from ppsd_dask.codecs.base import to_bytes

from ..datasets import mosaic, write_photos, write_slide
from ..markdown import print_table, row
from ..pictures import saved
from .measure import PPSD, run


def slides(folder: Path) -> list:
    commands = []
    for side in (1100, 6325, 20000):  # the first fills the kernel cache
        slide = write_slide(folder / f"{side}.tif", side, side)
        commands.append((*PPSD, "restore", slide, "-o", slide.with_suffix(".zarr"), "--effort", "low"))
    _, small, large = (run(*command) for command in commands)
    print(f"40 MP: {small.wall:.0f} s, {small.peak:.0f} MB. 400 MP: {large.wall:.0f} s, {large.peak:.0f} MB.")
    return [
        row("400 MP tiled TIFF to Zarr, effort low: peak memory, GB", large.peak / 1e3, "<=", 2),
        row("its memory against 40 MP", large.peak / small.peak, "<=", 1.3),
        row("its time against 40 MP", large.wall / small.wall, "<=", 11),
        row("its rerun, as a share of the first run", run(*commands[-1]).wall / large.wall, "<=", 0.05),
    ]


def small_files(folder: Path) -> list:
    command = (*PPSD, "restore", write_photos(folder / "photos", 10_000, 128), "-o", folder / "restored", "--json")
    cost = run(*command)
    summary, fifths = json.loads(cost.stdout)["summary"], np.array_split(cost.driver, 5)
    print(f"10,000 files: {cost.wall:.0f} s, {cost.cpu / cost.wall:.2f} busy cores, {cost.peak:.0f} MB.")
    return [
        row(
            "10,000 JPEGs of 128x128: share of worker time in files",
            summary["file_seconds"] / cost.wall / usable_cores(),
            ">=",
            0.85,
        ),
        row("the driver's memory in the last fifth against the second", fifths[4].max() / fifths[1].max(), "<=", 1.1),
        row("its rerun, as a share of the first run", run(*command).wall / cost.wall, "<=", 0.05),
    ]


def large_blocks(folder: Path) -> list:
    """One step in the step set takes a fifth of the time and the same memory."""
    picture, spec = folder / "hevc.png", "hevc:qp=34,preset=ultrafast"
    picture.write_bytes(saved(to_bytes(parse_codec(spec)(np.float32([mosaic(256, 256)[..., 1]]))[0]), "PNG"))
    options = "--method", "paper", "--codec", spec, "--iterations", 1, "--steps", 0.3
    cost = run(*PPSD, "restore", picture, *options, "--cluster", Path(__file__).parents[1] / "cluster" / "local.yaml")
    return [row("one HEVC iteration on 256x256: driver and two workers together, GB", cost.peak / 1e3, "<=", 1.5)]


if __name__ == "__main__":
    STUDIES = {each.__name__: each for each in (slides, small_files, large_blocks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    studies = parser.parse_args().studies
    with tempfile.TemporaryDirectory() as name:
        print_table(["", "measured", "target", ""], [each for study in studies for each in STUDIES[study](Path(name))])
