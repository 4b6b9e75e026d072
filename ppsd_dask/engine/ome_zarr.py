"""An OME-Zarr 0.5 result. Workers write whole chunks; a rerun writes only those that are missing or damaged."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np

from .. import storage
from ..clusters.runner import Progress, Runner, counting
from ..errors import OutputError, printable, writing
from ..picture.geometry import Box, count_tiles, tiles
from ..picture.source import Info, Samples, Source
from ..storage.stamp import VERSION, stamp
from .chunks import create_array, is_written, opened_on_worker
from .settings import Settings
from .tiles import Tile, tiles_of

_SMALLEST_LEVEL = 256
_UNFINISHED = "unfinished.json"


def _region(array: Any, box: Box) -> tuple[slice, ...]:
    return (slice(None), *box.slices)[-array.ndim :]


def read_box(array: Any, box: Box) -> np.ndarray:
    return np.moveaxis(array[_region(array, box)].reshape(-1, *box.shape), 0, -1)


def _write_box(array: Any, box: Box, pixels: np.ndarray) -> None:
    array[_region(array, box)] = np.moveaxis(pixels, -1, 0) if array.ndim == 3 else pixels[..., 0]


def _write_tile(name: str, location: str, tile: Tile, resume: bool) -> bool:
    with opened_on_worker(location, name) as array:
        if resume and is_written(array, _region(array, tile.box)):
            return False
        _write_box(array, tile.box, tile.render(tile.load())[0])
    return True


def _halve(pixels: np.ndarray) -> np.ndarray:
    even = np.pad(pixels, ((0, len(pixels) % 2), (0, pixels.shape[1] % 2), (0, 0)), mode="edge")
    rows = np.add(even[0::2], even[1::2], dtype=np.float32)
    mean = (rows[:, 0::2] + rows[:, 1::2]) / 4
    return (mean if pixels.dtype.kind == "f" else np.rint(mean)).astype(pixels.dtype)


def _write_reduced(name: str, folder: str, level: int, box: Box, resume: bool) -> None:
    with opened_on_worker(f"{folder}/{level}", name) as array, opened_on_worker(f"{folder}/{level - 1}", name) as finer:
        if resume and is_written(array, _region(array, box)):
            return
        pixels = np.empty((*box.shape, array.shape[0] if array.ndim == 3 else 1), array.dtype)
        for quarter in tiles(box.shape, -(-max(finer.chunks[-2:]) // 2)):  # one chunk at a time, to stay small
            below = Box(*(2 * (edge + start) for edge, start in zip(quarter, box[:2] * 2, strict=True)))
            pixels[quarter.slices] = _halve(read_box(finer, below.clipped(Box.around(finer.shape[-2:]))))
        _write_box(array, box, pixels)


def _attributes(info: Info, levels: int, fingerprint: str | None) -> dict[str, Any]:
    metadata = info.metadata.turned_upright(info.orientation)
    sizes = [25400 / each for each in reversed(metadata.dpi)] if metadata.dpi else [1.0, 1.0]
    axes: list[dict[str, str]] = [{"name": "c", "type": "channel"}] if info.channels > 1 else []
    lead = len(axes)
    axes += [{"name": name, "type": "space", **({"unit": "micrometer"} if metadata.dpi else {})} for name in "yx"]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1.0] * lead + [size * 2**level for size in sizes]},
                {"type": "translation", "translation": [0.0] * lead + [size * (2**level - 1) / 2 for size in sizes]},
            ],
        }
        for level in range(levels)
    ]
    blocks = {
        name: base64.b64encode(data).decode() for name in ("icc", "exif", "xmp") if (data := getattr(metadata, name))
    }
    geo_tags = {str(code): value for code, _, _, value in metadata.geo_tags}
    return {
        "ppsd": {
            "stamp": stamp(fingerprint),
            "version": VERSION,
            "colour": info.colour,
            "dpi": metadata.dpi,
            "cicp": metadata.cicp,
            "geo_tags": geo_tags,
            **blocks,
        },
        "ome": {
            "version": "0.5",
            "multiscales": [{"name": "restored", "type": "mean", "axes": axes, "datasets": datasets}],
        },
    }


def _write_json(location: str, content: dict[str, Any]) -> None:
    with storage.atomic_file(location) as file:
        file.write(json.dumps(content, indent=1, default=str).encode())


class StagedStore:
    """The store behind the output `name` while it is being made.

    A local one is built as NAME.partial and renamed. Object stores cannot rename, so a remote Zarr result is
    built in place. Either way it is no Zarr group until its last step writes the group's metadata.
    """

    def __init__(self, name: str, fingerprint: str | None, *, is_result: bool) -> None:
        self.name, self.fingerprint, self.is_result = name.rstrip("/"), fingerprint, is_result
        self.in_place = is_result and storage.is_url(name)
        self.folder = storage.absolute(self.name if self.in_place else f"{self.name}.partial")

    def _earlier_run(self) -> dict[str, Any] | None:
        try:
            return json.loads(storage.read_bytes(f"{self.folder}/{_UNFINISHED}"))
        except (OSError, ValueError):
            return None

    def _prepare(self, info: Info, samples: Samples, side: int, overwrite: bool) -> bool:
        """Make the arrays, or take over those of an interrupted run. Tells which."""
        run, earlier = {"version": VERSION, "fingerprint": self.fingerprint}, self._earlier_run()
        if self.fingerprint and earlier == run:
            return True
        if earlier and earlier["fingerprint"] and not overwrite:
            raise OutputError(
                f"{printable(self.folder)}: holds unfinished work for another input or other settings; "
                "use --overwrite to discard it"
            )
        storage.remove(self.folder)
        lead = (info.channels,) if info.channels > 1 else ()
        for level, shape in enumerate(self._shapes(info)):
            layout = {
                "shape": lead + shape,
                "chunks": lead + tuple(min(side, each) for each in shape),
                "dtype": samples.dtype,
            }
            create_array(
                f"{self.folder}/{level}", compress=True, dimension_names=tuple("cyx"[-2 - len(lead) :]), **layout
            )
        _write_json(f"{self.folder}/{_UNFINISHED}", run)
        return False

    def _shapes(self, info: Info) -> list[tuple[int, ...]]:
        shapes: list[tuple[int, ...]] = [info.upright_shape]
        while self.is_result and max(shapes[-1]) > _SMALLEST_LEVEL:
            shapes.append(tuple(-(-side // 2) for side in shapes[-1]))
        return shapes

    def fill(
        self, source: Source, settings: Settings, samples: Samples, runner: Runner, progress: Progress, overwrite: bool
    ) -> int:
        """Write every level, and tell how many tiles an earlier run had finished."""
        shapes, side = self._shapes(source.info), settings.tile
        with writing(self.name):
            resume = self._prepare(source.info, samples, side, overwrite)
        kept = 0

        def count_kept(was_missing: bool) -> None:
            nonlocal kept
            kept += not was_missing

        tasks = (
            (_write_tile, self.name, f"{self.folder}/0", tile, resume) for tile in tiles_of(source, settings, samples)
        )
        runner.run(tasks, counting(progress, "tiles", count_tiles(shapes[0], side), count_kept))
        count = counting(progress, "pyramid", sum(count_tiles(shape, side) for shape in shapes[1:]))
        for level, shape in enumerate(shapes[1:], 1):
            runner.run(
                ((_write_reduced, self.name, self.folder, level, box, resume) for box in tiles(shape, side)), count
            )
        return kept

    def publish(self, info: Info) -> None:
        with writing(self.name):
            if not storage.is_url(self.folder):
                for leftover in Path(self.folder).rglob("*.partial"):  # from workers that were killed
                    leftover.unlink(missing_ok=True)
            attributes = _attributes(info, len(self._shapes(info)), self.fingerprint)
            _write_json(f"{self.folder}/zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes})
            if not self.in_place:
                replaced = storage.partial_name(self.name)
                storage.remove(replaced)
                if storage.exists(self.name):
                    Path(self.name).rename(replaced)
                Path(self.folder).rename(self.name)
                storage.remove(replaced)
            storage.remove(f"{self.name}/{_UNFINISHED}")

    def is_unfinished_result(self) -> bool:
        return self.in_place and not storage.exists(f"{self.folder}/zarr.json") and self._earlier_run() is not None
