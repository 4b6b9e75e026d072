"""Check time, memory and soundness at size: a 400-megapixel slide, many files, kills, and 64x64 blocks."""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from ppsd_dask.clusters import usable_cores
from ppsd_dask.codecs import parse_codec
from ppsd_dask.codecs.base import to_bytes

from ..datasets import mosaic, write_photos, write_slide
from ..markdown import print_table, row
from ..pictures import saved
from .measure import PPSD, run


def slides(folder: Path) -> list:
    commands = []
    for side in (1100, 6325, 20000):  # the first fills the kernel cache
        slide = write_slide(folder / f"{side}.svs", side, side)
        commands.append((*PPSD, "restore", slide, "-o", slide.with_suffix(".tif"), "--effort", "low"))
    _, small, large = (run(*command) for command in commands)
    print(f"40 MP: {small.wall:.0f} s, {small.peak:.0f} MB. 400 MP: {large.wall:.0f} s, {large.peak:.0f} MB.")
    return [
        row("400 MP tiled TIFF to a TIFF pyramid, effort low: peak memory, GB", large.peak / 1e3, "<=", 0.6),
        row("its memory against 40 MP", large.peak / small.peak, "<=", 1.3),
        row("its time against 40 MP", large.wall / small.wall, "<=", 11),
        row("its rerun, as a share of the first run", run(*commands[-1]).wall / large.wall, "<=", 0.05),
    ]


def small_files(folder: Path) -> list:
    photos = write_photos(folder / "photos", 10_000, 64)
    command = (*PPSD, "restore", photos, "-o", folder / "restored", "--effort", "low", "--json")
    cost = run(*command)
    busy = json.loads(cost.stdout)["summary"]["file_seconds"] / cost.wall / usable_cores()
    print(f"10,000 files: {cost.wall:.0f} s, {cost.cpu / cost.wall:.2f} busy cores, {cost.peak:.0f} MB.")
    return [
        row("10,000 JPEGs of 64x64: share of worker time in files", busy, ">=", 0.85),
        row("their rerun, s", run(*command).wall, "<=", 5),
    ]


_WITHOUT_WORK = """
import sys, ppsd_dask
from ppsd_dask.datasets import batch, outcomes
batch.restore_whole = lambda job, *_, **__: outcomes.Outcome(
    job.input, job.output, "restored", method="classic 2", marks={"seen": f"{hash(job.input) % 2**64:016x}"}
)
assert ppsd_dask.restore_files([], sys.argv[2], lists=sys.argv[1], workers=2).counts["restored"] == 10**6
"""


def million(folder: Path) -> list:
    """The driver alone: a list of one huge folder, and then again with the first run's record to read."""
    with (folder / "list.txt").open("w") as file:
        file.writelines(f"{folder}/cohort/images/subject-{number:07}-view.jpg\n" for number in range(10**6))
    costs = [run(sys.executable, "-c", _WITHOUT_WORK, folder / "list.txt", folder / "out") for _ in range(2)]
    return [row("a million inputs: the driver's peak memory, MB", max(each.peak for each in costs), "<=", 500)]


def kills(folder: Path) -> list:
    """The driver or a worker is killed at a random moment, twenty times over."""
    write_slide(write_photos(folder / "cohort", 150, 128) / "slide.svs", 2048, 2560)
    (folder / "local.yaml").write_text("type: local\nworkers: 2")
    chance, killed = random.Random(0), Counter()

    def command(output: str) -> list[str]:
        return [*PPSD, "restore", f"{folder}/cohort", "-o", f"{folder}/{output}", "--format", "zarr", "--tile", "256"]

    def results(output: str) -> dict[Path, bytes]:
        paths = [each for each in (folder / output).rglob("*") if each.is_file() and each.suffix != ".jsonl"]
        return {each.relative_to(folder / output): each.read_bytes() for each in paths}

    while killed.total() < 20:
        where = chance.choice([["--workers", "2"], ["--cluster", f"{folder}/local.yaml"]])
        with psutil.Popen([*command("killed"), *where], stderr=subprocess.DEVNULL) as driver:
            before = len(list(folder.glob("killed/**/c/*/*/*")))
            while len(list(folder.glob("killed/**/c/*/*/*"))) <= before and driver.poll() is None:
                time.sleep(0.05)
            if driver.poll() is not None:
                raise SystemExit(f"the run ended after {killed.total()} kills")
            time.sleep(chance.uniform(0, 0.4))
            if (
                workers := [each for each in driver.children() if "spawn_main" in " ".join(each.cmdline())]
            ) and chance.random() < 0.6:
                chance.choice(workers).kill()
                killed["worker"] += 1
                time.sleep(chance.uniform(0, 1.5))
            driver.kill()
            killed["driver"] += 1
    for output in ("killed", "undisturbed"):
        run(*command(output))
    print(f"Killed: {dict(killed)}.")
    differing = set(results("killed").items()) ^ set(results("undisturbed").items())
    return [row("files that differ after twenty kills", len(differing), "<=", 0)]


def large_blocks(folder: Path) -> list:
    """One step in the step set takes a fifth of the time and the same memory."""
    picture, spec = folder / "hevc.png", "hevc:qp=34,preset=ultrafast"
    picture.write_bytes(saved(to_bytes(parse_codec(spec)(np.float32([mosaic(256, 256)[..., 1]]))[0]), "PNG"))
    options = "--method", "paper", "--codec", spec, "--iterations", 1, "--steps", 0.3
    cost = run(*PPSD, "restore", picture, *options, "--cluster", Path(__file__).parents[2] / "cluster" / "local.yaml")
    return [row("one HEVC iteration on 256x256: driver and two workers together, GB", cost.peak / 1e3, "<=", 1.5)]


if __name__ == "__main__":
    STUDIES = {each.__name__: each for each in (slides, small_files, million, kills, large_blocks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    studies = parser.parse_args().studies
    with tempfile.TemporaryDirectory() as name:
        print_table(["", "measured", "target", ""], [each for study in studies for each in STUDIES[study](Path(name))])
