"""Compare a shard and a Parquet table with the same pictures as loose files, and with ones ten times their size."""

import argparse
import io
import itertools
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


def restored(source: Path) -> Cost:
    """To JPEG, which is what members stay."""
    output = source.with_name(f"restored-{source.name}")
    options = ("--format", "same") if source.is_dir() else ()
    cost = run(*PPSD, "restore", source, "-o", output, "--effort", "low", *options)
    print(f"{source.name}: {cost.wall:.0f} s, {cost.cpu:.0f} s of CPU, {cost.peak:.0f} MB.", flush=True)
    return cost


def study(folder: Path, count: int, side: int, times: int) -> list:
    restored(write_photos(folder / "warm-up", 2, side))  # it fills the kernel cache
    loose, rows = restored(photos := write_photos(folder / "loose", count, side)), []
    for kind, write in (("tar", write_shard), ("parquet", write_table)):
        write(path := folder / f"small.{kind}", samples(photos, count))
        small = restored(path)
        rows.append(row(f"{count:,} JPEGs, {kind}: rate against loose files", loose.wall / small.wall, ">=", 0.9))
        rows.append(row("the same by CPU time", loose.cpu / small.cpu, ">=", 0.9))
        if times > 1:
            write(path := folder / f"large.{kind}", samples(photos, times * count))
            rows.append(row(f"its memory at {times} times the size", restored(path).peak / small.peak, "<=", 1.1))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="pictures in the smaller containers")
    parser.add_argument("--side", type=int, default=64, help="of each picture, in pixels")
    parser.add_argument("--times", type=int, default=10, help="how much larger the larger ones are; 1 leaves them out")
    with tempfile.TemporaryDirectory() as name:
        print_table(["", "measured", "target", ""], study(Path(name), **vars(parser.parse_args())))
