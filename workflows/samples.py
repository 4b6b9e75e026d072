"""Write the files that the manual's examples name: python -m workflows.samples FOLDER."""

import io
import json
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tifffile
from PIL import Image

from .datasets import write_slide
from .pictures import colour_photos, decoded, saved

SIDE = 128
QUALITIES = 10, 20, 40, 90


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def _write_coco(folder: Path, jpegs: dict[str, bytes]) -> None:
    mask = saved(np.tri(SIDE, dtype=np.uint8), "PNG")
    for name, data in jpegs.items():
        _write(folder / "images" / f"{name}.jpg", data)
        _write(folder / "masks" / f"{name}.png", mask)
    images = [{"id": number, "file_name": f"{name}.jpg"} for number, name in enumerate(jpegs)]
    _write(folder / "annotations.json", json.dumps({"images": images}).encode())


def _write_shard(path: Path, jpegs: dict[str, bytes]) -> None:
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(path, "w") as shard:
        for label, (key, jpeg) in enumerate(jpegs.items()):
            for name, data in ((f"{key}.jpg", jpeg), (f"{key}.cls", b"%d" % label)):
                member = tarfile.TarInfo(name)
                member.size = len(data)
                shard.addfile(member, io.BytesIO(data))


def write_samples(folder: Path) -> None:
    crops = {name: photo[64 : 64 + SIDE, 160 : 160 + SIDE] for name, photo in colour_photos().items()}
    jpegs = {name: saved(crops[name], "JPEG", quality=q) for name, q in zip(crops, QUALITIES, strict=True)}
    portrait = crops["astronaut"]
    _write(folder / "original.png", saved(portrait, "PNG"))
    _write(folder / "photo.jpg", saved(portrait, "JPEG", quality=20))
    _write(folder / "screenshot.png", saved(decoded(saved(portrait, "JPEG", quality=30)), "PNG"))
    for name, data in jpegs.items():
        _write(folder / "photos" / f"{name}.jpg", data)

    _write_coco(folder / "coco", jpegs)
    for number in range(2):
        _write_shard(folder / "shards" / f"train-{number:04}.tar", jpegs)
    pq.write_table(pa.table({"image": list(jpegs.values()), "label": list(jpegs)}), folder / "data.parquet")

    Image.fromarray(portrait).save(folder / "scan.pdf", quality=20)
    with zipfile.ZipFile(folder / "comic.cbz", "w") as comic:
        comic.writestr("001.jpg", jpegs["coffee"])

    write_slide(folder / "slide.svs", 512, 512)
    jpeg_tiles = {"compression": "jpeg", "compressionargs": {"level": 30}, "tile": (64, 64)}
    planes = {"photometric": "minisblack", "metadata": {"axes": "ZYX"}}
    tifffile.imwrite(folder / "stack.ome.tif", np.moveaxis(portrait, 2, 0), **planes, **jpeg_tiles)
    pixel_scale, tie_point = (33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0, 0, 0, 500_000, 5_000_000, 0))
    utm_33_north = (34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633))
    tifffile.imwrite(folder / "ortho.tif", portrait, extratags=[pixel_scale, tie_point, utm_33_north], **jpeg_tiles)


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]))
