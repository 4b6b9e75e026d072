"""Compare a shard and a Parquet table with the same pictures as loose files, and with ones ten times their size."""

import argparse
import io
import itertools
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from ..datasets import write_photos
from ..markdown import print_table, row
from .measure import PPSD, Cost, run

ROWS_IN_A_GROUP = 1000
Samples = Iterator[tuple[str, bytes]]
_WITHOUT_WORK = """
import dataclasses, sys, ppsd_dask
from ppsd_dask.datasets.members import planning
planning.restore_member = lambda item, *_: dataclasses.replace(item, status="restored", data=2 * item.data)
assert ppsd_dask.restore_files([sys.argv[1]], workers=1, effort="low").counts["restored"] == 1
"""


def samples(photos: Path, count: int) -> Samples:
    pictures = itertools.cycle([path.read_bytes() for path in sorted(photos.rglob("*.jpg"))])
    return ((f"{number:07}", next(pictures)) for number in range(count))


def write_shard(path: Path, pictures: Samples) -> None:
    with tarfile.open(path, "w") as shard:
        for key, picture in pictures:
            for name, data in ((f"{key}.jpg", picture), (f"{key}.cls", b"7")):
                info = tarfile.TarInfo(name)
                info.size = len(data)
                shard.addfile(info, io.BytesIO(data))


def write_table(path: Path, pictures: Samples) -> None:
    rows = [{"image": {"bytes": picture, "path": f"{key}.jpg"}, "label": 7} for key, picture in pictures]
    pq.write_table(pa.Table.from_pylist(rows), path, ROWS_IN_A_GROUP, use_dictionary=False)


WRITERS = {"tar": write_shard, "parquet": write_table}


def restored(source: Path) -> Cost:
    """To JPEG, which is what members stay."""
    output = source.with_name(f"restored-{source.name}")
    options = ("--format", "same") if source.is_dir() else ()
    cost = run(*PPSD, "restore", source, "-o", output, "--effort", "low", *options)
    print(f"{source.name}: {cost.wall:.0f} s, {cost.cpu:.0f} s of CPU, {cost.peak:.0f} MB.", flush=True)
    return cost


def rate(folder: Path, photos: Path, count: int) -> list:
    restored(write_photos(folder / "warm-up", 2, 64))  # it fills the kernel cache
    loose, rows = restored(photos), []
    for kind, write in WRITERS.items():
        write(path := folder / f"rate.{kind}", samples(photos, count))
        cost = restored(path)
        rows.append(row(f"{count:,} JPEGs, {kind}: rate against loose files", loose.wall / cost.wall, ">=", 0.9))
        rows.append(row("the same by CPU time", loose.cpu / cost.cpu, ">=", 0.9))
    return rows


def memory(folder: Path, photos: Path, count: int) -> list:
    """In one process, with each picture's bytes doubled in place of restoring it, so that no growth can hide."""
    rows = []
    for kind, write in WRITERS.items():
        peaks = []
        for size in (count, 10 * count):
            with tempfile.TemporaryDirectory(dir=folder) as name:
                write(path := Path(name, f"memory.{kind}"), samples(photos, size))
                peaks.append(run(sys.executable, "-c", _WITHOUT_WORK, path).peak)
                print(f"{size:,} JPEGs, {kind}, {path.stat().st_size / 1e6:.0f} MB: a peak of {peaks[-1]:.0f} MB.")
        rows.append(
            row(f"{10 * count:,} JPEGs, {kind}: memory against a tenth of them", peaks[1] / peaks[0], "<=", 1.1)
        )
    return rows


if __name__ == "__main__":
    STUDIES = {each.__name__: each for each in (rate, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--count", type=int, default=10_000, help="of pictures")
    parser.add_argument("--side", type=int, default=64, help="of each picture, in pixels")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        photos = write_photos(Path(name, "loose"), given.count, given.side)
        rows = [each for study in given.studies for each in STUDIES[study](Path(name), photos, given.count)]
    print_table(["", "measured", "target", ""], rows)
